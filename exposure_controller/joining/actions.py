"""Joins clicks and other actions to their slots, whichever comes first."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from exposure_controller.joining.fingerprints import (
    CHANNEL_MASK,
    FINGERPRINT_TYPE,
    NO_CHANNEL,
    UNSEEN,
    ChannelCodes,
    FingerprintIndex,
    Fingerprints,
    hashes_of,
)
from exposure_controller.joining.outcomes import NO_POSITION, Joined, Outcomes, Slots, Strays
from mirec.arrays import Ints
from mirec.store.counts import ActionMark, FingerprintChunk
from mirec.wire.events import CLICK, CheckedEvent

# At most this many slots' stray actions wait for a page. Those that have waited longest are then let go.
_MAX_WAITING_SLOTS = 100_000


class Report(NamedTuple):
    """An action as it was reported, and what the logs know of it if the archiver has joined it."""

    event: CheckedEvent
    arrived_ms: int
    earlier_value: float | None = None
    was_seen: bool = False
    # Whether it was kept as a stray when it came, and may have been forgotten since.
    was_stray: bool = False


class _Mark(NamedTuple):
    """What is remembered of an action: its largest value and, for a stray, where it has been counted."""

    value: float
    # 0 once it has been joined to its page.
    stray_ms: int = 0
    channel: int = NO_CHANNEL


class ActionJoiner:
    """Remembers each action by its slot and type, with its largest value.

    A stray is an action whose page is not known. A stray click counts under its exposure's channel, or else
    under the one that it names.
    """

    def __init__(
        self, exposed: FingerprintIndex, acted: FingerprintIndex, codes: ChannelCodes, keep_ms: int
    ) -> None:
        """exposed: the counted exposures. acted: the slots with a joined action, which this adds to."""
        self._exposed = exposed
        self._acted = acted
        self._codes = codes
        self._keep_ms = keep_ms
        # The words are a mark's value as a float64, and its `stray_ms` above its channel's byte.
        self._marks = FingerprintIndex(keep_ms, (2,))
        # By slot hash, oldest first, and then by type.
        self._waiting: dict[int, dict[str, Report]] = {}

    def restore(self, chunks: Sequence[FingerprintChunk], channels: list[str], at_ms: int) -> None:
        """Load chunks that share these channels and a generation."""
        generation = self._marks.generation_at(at_ms)
        packed = self._codes.recoded(b"".join(each.clicks for each in chunks), channels)
        clicks = np.frombuffer(packed, FINGERPRINT_TYPE)
        # The first releases stored a click with no channel if its exposure had not come. It is no stray, but
        # `count_placed_clicks` must still give it a channel.
        words = np.zeros((len(clicks), 2), np.uint64)
        words[clicks & CHANNEL_MASK == NO_CHANNEL, 1] = NO_CHANNEL
        self._marks.add(clicks & ~CHANNEL_MASK, generation, words)
        self._acted.add(clicks[words[:, 1] == 0], generation)
        marks = {}
        acted = []
        for each in (mark for chunk in chunks for mark in chunk.actions):
            code = NO_CHANNEL if each.channel >= len(channels) else self._codes[channels[each.channel]]
            marks[_key(each.slot, each.type)] = _Mark(each.value, each.stray_ms, code)
            if not each.stray_ms:
                acted.append(each.slot)
            elif each.event:
                self._wait(each.slot, Report(each.event, at_ms))
        self._remember(marks, acted, at_ms)

    def restore_strays(self, clicks: Sequence[CheckedEvent], at_ms: int) -> None:
        """Load clicks that have been counted as strays, to wait for their pages."""
        hashes = hashes_of(clicks)
        exposed_as = self._exposed.find(hashes).channels.tolist()
        for slot, click, exposure_code in zip(hashes.tolist(), clicks, exposed_as, strict=True):
            self._remember({slot: self._stray(click, exposure_code)}, (), at_ms)
            self._wait(slot, Report(click, at_ms))

    def expire(self, through_ms: int) -> None:
        self._marks.expire(through_ms)
        self._acted.expire(through_ms)
        expired = []
        for slot, reports in self._waiting.items():
            if next(iter(reports.values())).arrived_ms >= through_ms - self._keep_ms:
                break
            expired.append(slot)
        for slot in expired:
            del self._waiting[slot]

    def take_waiting(self, slots: Slots, joined: Joined) -> list[Report]:
        """Remove and return the stray actions that came before these new slots."""
        found = self._waiting.keys() & slots.hashes.tolist() if self._waiting else ()
        reports = [report for slot in found for report in self._waiting.pop(slot).values()]
        joined.early_clicks += [report.event for report in reports if report.event.type == CLICK]
        return reports

    def join(
        self, reports: Sequence[Report], slots: Slots, joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        """Give the outcomes of actions, each of which has its slot in `slots`."""
        hashes = slots.hashes.tolist()
        keys = [_key(slot, report.event.type) for slot, report in zip(hashes, reports, strict=True)]
        marks = self._find(keys)
        is_seen = (self._exposed.find(slots.hashes).channels != UNSEEN) | (
            self._acted.find(slots.hashes).channels != UNSEEN
        )
        served_ms = np.rint(slots.served.served_at * 1000).astype(np.int64).tolist()
        changed: dict[int, _Mark] = {}
        acted: set[int] = set()
        rows = {}
        for index, (event, arrived_ms, earlier_value, was_seen, was_stray) in enumerate(reports):
            slot, key = hashes[index], keys[index]
            mark = changed.get(key) or marks.get(key) or (self._stray(event, UNSEEN) if was_stray else None)
            value = max(event.value or 0, mark.value if mark else 0)
            stamped_ms = served_ms[index] if event.is_undated else event.timestamp_ms
            if mark and mark.stray_ms:
                self._take_back(event.type, mark, joined)
            elif mark:
                earlier_value = max(mark.value, earlier_value or 0)
            if earlier_value is not None and value <= earlier_value and not (mark and mark.stray_ms):
                joined.repeats += 1
                continue
            is_first = not (was_seen or is_seen[index] or slot in acted)
            rows[index] = (
                stamped_ms,
                arrived_ms,
                earlier_value is None,
                max(value - (earlier_value or 0), 0),
                is_first,
            )
            changed[key] = _Mark(value)
            acted.add(slot)
            if event.type == CLICK and not value and mark is None:
                chunk.clicks += (slot | slots.served.channel.item(index)).to_bytes(8, "little")
            else:
                chunk.actions.append(ActionMark(slot, event.type, value))
        self._remember(changed, acted, now_ms)
        if rows:
            chosen = np.zeros(len(reports), bool)
            chosen[list(rows)] = True
            types = np.array([reports[index].event.type for index in rows], object)
            joined.actions.append(
                Outcomes(slots.where(chosen), types, *map(np.array, zip(*rows.values(), strict=True)))
            )

    def keep_strays(
        self, reports: Sequence[Report], joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        """Count the clicks among actions that have no known page, and keep them all in case it comes."""
        hashes = hashes_of([report.event for report in reports])
        keys = [_key(slot, report.event.type) for slot, report in zip(hashes.tolist(), reports, strict=True)]
        marks = self._find(keys)
        changed: dict[int, _Mark] = {}
        counted = []
        exposed_as = self._exposed.find(hashes).channels.tolist()
        for slot, key, report, exposure_code in zip(hashes.tolist(), keys, reports, exposed_as, strict=True):
            event = report.event
            if mark := changed.get(key) or marks.get(key):
                # If it was joined, its page has been forgotten since. The archiver joins a larger value.
                if not mark.stray_ms or (event.value or 0) <= mark.value:
                    joined.repeats += 1
                    continue
                mark = mark._replace(value=event.value or 0)
            else:
                mark = self._stray(event, exposure_code)
                joined.pageless_clicks += event.type == CLICK
                counted += [mark] * (mark.channel != NO_CHANNEL)
            changed[key] = mark
            self._wait(slot, report)
            chunk.actions.append(ActionMark(slot, event.type, *mark, event))
        self._remember(changed, (), now_ms)
        self._count(counted, 1, joined)

    def count_placed_clicks(
        self, exposures: Fingerprints, joined: Joined, chunk: FingerprintChunk, now_ms: int
    ) -> None:
        """Count the stray clicks that named no channel, now that these exposures have one."""
        hashes = exposures & ~CHANNEL_MASK
        words = self._marks.find(hashes).values
        placed = {}
        for index in np.flatnonzero(words[:, 1] & CHANNEL_MASK == NO_CHANNEL):
            slot = hashes.item(index)
            mark = placed[slot] = _mark_in(words[index])._replace(channel=exposures.item(index) & NO_CHANNEL)
            chunk.actions.append(ActionMark(slot, CLICK, *mark))
        self._remember(placed, (), now_ms)
        self._count(list(placed.values()), 1, joined)

    def _stray(self, event: CheckedEvent, exposure_code: int) -> _Mark:
        named = self._codes[None if event.needs_page else event.channel]
        code = named if exposure_code == UNSEEN else exposure_code
        return _Mark(
            event.value or 0, max(event.timestamp_ms, 1), code if event.type == CLICK else NO_CHANNEL
        )

    def _take_back(self, kind: str, stray: _Mark, joined: Joined) -> None:
        joined.pageless_clicks -= kind == CLICK
        self._count([stray] * (stray.channel != NO_CHANNEL), -1, joined)

    def _count(self, clicks: Sequence[_Mark], sign: int, joined: Joined) -> None:
        if clicks:
            stamped_ms: Ints = np.array([mark.stray_ms or joined.through_ms for mark in clicks])
            channels = np.array([mark.channel for mark in clicks])
            joined.strays.append(Strays(CLICK, sign, stamped_ms, channels, np.full(len(clicks), NO_POSITION)))

    def _wait(self, slot: int, report: Report) -> None:
        self._waiting.setdefault(slot, {})[report.event.type] = report
        if len(self._waiting) > 2 * _MAX_WAITING_SLOTS:
            self._waiting = dict(list(self._waiting.items())[-_MAX_WAITING_SLOTS:])

    def _find(self, keys: Sequence[int]) -> dict[int, _Mark]:
        found = self._marks.find(np.array(keys, np.uint64))
        return {
            keys[index]: _mark_in(found.values[index])
            for index in np.flatnonzero(found.channels != UNSEEN).tolist()
        }

    def _remember(self, marks: dict[int, _Mark], acted: Iterable[int], at_ms: int) -> None:
        generation = self._marks.generation_at(at_ms)
        values = np.array([mark.value for mark in marks.values()], np.float64).view(np.uint64)
        places = np.array(
            [mark.stray_ms and mark.stray_ms << 8 | mark.channel for mark in marks.values()], np.uint64
        )
        self._marks.add(np.array(list(marks), np.uint64), generation, np.column_stack([values, places]))
        self._acted.add(np.array(list(acted), np.uint64), generation)


def _mark_in(words: Fingerprints) -> _Mark:
    return _Mark(words[:1].view(np.float64).item(), *divmod(words.item(1), 256))


def _key(slot: int, kind: str) -> int:
    """An action's hash. That of a click is its slot's."""
    return slot if kind == CLICK else slot ^ _hash_of_type(kind)


@lru_cache(maxsize=256)
def _hash_of_type(kind: str) -> int:
    return int.from_bytes(blake2b(kind.encode(), digest_size=7).digest()) << 8
