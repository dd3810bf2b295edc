"""Checks that a feed's floors, caps, totals and page rules can all hold at once."""

from collections.abc import Mapping
from itertools import pairwise, permutations

from mirec.settings.channels import BoundSettings, ChannelSettings, GroupSettings

Channels = Mapping[str, ChannelSettings]

# Allows for rounding in sums of shares: 0.55 + 0.2 + 0.15 + 0.1 is not exactly 1 in floating point.
TOLERANCE = 1e-9
_RULES = ("earliest_slot", "min_gap", "max_run", "max_per_page")


def check_feasible(channels: Channels, groups: Mapping[str, GroupSettings], page_size: int) -> None:
    """Raise a ValueError that names the settings involved, if no traffic could satisfy them all."""
    for table, entries in (("channels", channels), ("groups", groups)):
        for name, bounds in entries.items():
            if conflict := _conflict(bounds, bounds):
                raise ValueError(f"{table}.{name}.{conflict[0]} is above its {conflict[1]}")
    for (name, inner), (other, outer) in permutations(groups.items(), 2):
        if _is_within(inner, outer) and (conflict := _conflict(inner, outer)):
            raise ValueError(
                f"groups.{name}.{conflict[0]} is above groups.{other}.{conflict[1]}, "
                f"and every item of {name} is in {other}"
            )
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
    reserved = {
        slot
        for other, other_channel in channels.items()
        if other != name
        for slot in other_channel.reserved_slots
    }
    taken: list[int] = []
    for slot in range(page_size):
        if slot not in reserved and not _broken_rule(channel, taken, slot):
            taken.append(slot)
    return taken


def _conflict(inner: BoundSettings, outer: BoundSettings) -> tuple[str, str] | None:
    """A floor on some items, with its value, and a cap on those items or more that rules it out, if any."""
    if inner.min_share > outer.max_share:
        return f"min_share ({inner.min_share:g})", "max_share"
    if inner.min_share and outer.max_total == 0 and not outer.cost:
        return f"min_share ({inner.min_share:g})", "max_total of 0"
    if inner.min_total and outer.max_share == 0:
        return f"min_total ({inner.min_total:g})", "max_share of 0"
    if inner.cost == outer.cost and outer.max_total is not None and inner.min_total > outer.max_total:
        return f"min_total ({inner.min_total:g})", "max_total"
    return None


def _is_within(inner: GroupSettings, outer: GroupSettings) -> bool:
    """Whether every item that matches `inner` must match `outer`."""
    return all(key in inner.match and set(inner.match[key]) <= set(each) for key, each in outer.match.items())


def _broken_rule(channel: ChannelSettings, taken: list[int], slot: int) -> str | None:
    """The first page rule that the channel would break by taking `slot` after the slots `taken`, if any."""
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
            if rule := _broken_rule(channel, slots[:index], slot):
                raise ValueError(f"channels.{name}.reserved_slots has slot {slot}, which its {rule} forbids")


def _check_floors_against_rules(channels: Channels, page_size: int) -> None:
    """Check that the page rules and reserved slots leave room for the floors.

    Shares are taken over a full page, since it is not known yet how far people will scroll.
    """
    claimed = 0.0
    for name, channel in channels.items():
        max_slots = len(open_slots(channels, name, page_size)) if channel.min_share else 0
        if channel.min_share > max_slots / page_size + TOLERANCE:
            rules = [
                rule for rule in _RULES if getattr(channel, rule) != type(channel).model_fields[rule].default
            ]
            raise ValueError(
                f"channels.{name}.min_share ({channel.min_share:g}) cannot be met: with "
                + (f"its {' and '.join(rules)}" if rules else "the other channels' reserved_slots")
                + f" it gets at most {max_slots} of a page's {page_size} slots"
            )
        reserved = len({slot for slot in channel.reserved_slots if slot < page_size})
        claimed += max(channel.min_share, min(reserved / page_size, channel.max_share))
    if claimed > 1 + TOLERANCE:
        raise ValueError(
            f"the channels' min_share and reserved_slots claim {claimed:g} of a page, more than 1"
        )
