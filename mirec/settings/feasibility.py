"""Whether a feed's floors, caps and page rules can all hold at once."""

from collections.abc import Mapping
from itertools import pairwise

from mirec.settings.channels import ChannelSettings

Channels = Mapping[str, ChannelSettings]

# Shares such as 0.55 + 0.2 + 0.15 + 0.1 miss 1 by a rounding error.
TOLERANCE = 1e-9
_RULES = ("earliest_slot", "min_gap", "max_run", "max_per_page")


def check_feasible(channels: Channels, page_size: int) -> None:
    """Raise ValueError, naming the keys, if no traffic could satisfy the feed."""
    for name, channel in channels.items():
        if channel.min_share > channel.max_share:
            raise ValueError(f"channels.{name}.min_share ({channel.min_share:g}) is above its max_share")
    floors = sum(channel.min_share for channel in channels.values())
    if floors > 1 + TOLERANCE:
        raise ValueError(f"the channels' min_share values add up to {floors:g}, more than 1")
    caps = sum(channel.max_share for channel in channels.values())
    if caps < 1 - TOLERANCE:
        raise ValueError(f"the channels' max_share values add up to {caps:g}, less than 1")
    _check_reserved_slots(channels)
    _check_floors_against_rules(channels, page_size)


def open_slots(channels: Channels, name: str, page_size: int) -> list[int]:
    """The slots a channel would get if it always scored best: as many, and as early, as its rules allow."""
    channel = channels[name]
    reserved = {slot for other, its in channels.items() if other != name for slot in its.reserved_slots}
    taken: list[int] = []
    for slot in range(page_size):
        if slot not in reserved and not _rule_against(channel, taken, slot):
            taken.append(slot)
    return taken


def _rule_against(channel: ChannelSettings, taken: list[int], slot: int) -> str | None:
    run = channel.max_run
    broken = (
        slot < channel.earliest_slot,
        bool(taken) and slot - taken[-1] <= channel.min_gap,
        run is not None and len(taken) >= run and taken[-run] == slot - run,
        channel.max_per_page is not None and len(taken) >= channel.max_per_page,
    )
    return next((rule for rule, is_broken in zip(_RULES, broken, strict=True) if is_broken), None)


def _check_reserved_slots(channels: Channels) -> None:
    owners = sorted({(slot, name) for name, channel in channels.items() for slot in channel.reserved_slots})
    for (slot, name), (next_slot, other) in pairwise(owners):
        if slot == next_slot:
            raise ValueError(
                f"channels.{name}.reserved_slots and channels.{other}.reserved_slots share slot {slot}"
            )
    for name, channel in channels.items():
        slots = sorted(set(channel.reserved_slots))
        for index, slot in enumerate(slots):
            if rule := _rule_against(channel, slots[:index], slot):
                raise ValueError(f"channels.{name}.reserved_slots has slot {slot}, which its {rule} forbids")


def _check_floors_against_rules(channels: Channels, size: int) -> None:
    """Goes by shares of a full page, since how far people will scroll is not known yet."""
    claimed = 0.0
    for name, channel in channels.items():
        most = len(open_slots(channels, name, size)) if channel.min_share else 0
        if channel.min_share > most / size + TOLERANCE:
            rules = [
                rule for rule in _RULES if getattr(channel, rule) != type(channel).model_fields[rule].default
            ]
            raise ValueError(
                f"channels.{name}.min_share ({channel.min_share:g}) cannot be met: with "
                + (f"its {' and '.join(rules)}" if rules else "the other channels' reserved_slots")
                + f" it gets at most {most} of a page's {size} slots"
            )
        reserved = len({slot for slot in channel.reserved_slots if slot < size})
        claimed += max(channel.min_share, min(reserved / size, channel.max_share))
    if claimed > 1 + TOLERANCE:
        raise ValueError(
            f"the channels' min_share and reserved_slots claim {claimed:g} of a page, more than 1"
        )
