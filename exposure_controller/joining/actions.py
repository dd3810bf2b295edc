"""Joins clicks and other actions to their slots, whichever comes first."""

from collections.abc import Sequence

import numpy as np

from exposure_controller.joining.action_marks import ActionMarks, Mark, action_key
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
from exposure_controller.joining.waiting_actions import ActionReport, WaitingActions
from mirec.arrays import Bools
from mirec.store.counts import ActionMark, FingerprintChunk
from mirec.wire.events import CLICK, CheckedEvent


class ActionJoiner:
    """Gives an action's outcome once, and again each time that its value rises.

    A stray is an action whose page is not known. A stray click counts under its exposure's channel, or else
    under the one that it names. With neither it is unplaced, and counts once its exposure does.
    """

    def __init__(
        self, exposed: FingerprintIndex, acted: FingerprintIndex, codes: ChannelCodes, keep_ms: int
    ) -> None:
        """exposed: the counted exposures. acted: the slots with a joined action, which this adds to."""
        self._exposed = exposed
        self._acted = acted
        self._codes = codes
        self._keep_ms = keep_ms
        self._marks = ActionMarks(keep_ms)
        self._waiting = WaitingActions()
        # The slots that have had an unplaced click. Its mark says whether it still is.
        self._unplaced = FingerprintIndex(keep_ms)
        # The slots whose click the first releases joined, but count in no channel until its exposure comes.
        self._uncounted: set[int] = set()

    def restore(self, chunks: Sequence[FingerprintChunk], at_ms: int) -> None:
        """Load chunks that share a generation, oldest first."""
        clicks = np.frombuffer(b"".join(each.clicks for each in chunks), FINGERPRINT_TYPE)
        has_channel = clicks & CHANNEL_MASK != NO_CHANNEL
        clicks = clicks & ~CHANNEL_MASK
        self._marks.add_joined_clicks(clicks, at_ms)
        self._uncounted.update(clicks[~has_channel].tolist())
        acted, unplaced, marks = clicks[has_channel].tolist(), [], {}
        for chunk in chunks:
            for each in chunk.actions:
                channel = None if each.channel == NO_CHANNEL else chunk.channels[each.channel]
                mark = Mark(each.value, each.stray_ms, self._codes[channel])
                marks[action_key(each.slot, each.type)] = mark
                if not mark.is_stray:
                    acted.append(each.slot)
                    self._waiting.discard(each.slot, each.type, each.value)
                if each.event:
                    self._waiting.add(each.slot, ActionReport(each.event, at_ms))
                    if mark.is_stray and _is_unplaced(each.event, mark):
                        unplaced.append(each.slot)
        self._marks.add(marks, at_ms)
        _add_slots(self._acted, acted, at_ms)
        _add_slots(self._unplaced, unplaced, at_ms)

    def restore_strays(self, clicks: Sequence[CheckedEvent], at_ms: int) -> None:
        """Load clicks that have been counted as strays, to wait for their pages."""
        hashes = hashes_of(clicks)
        exposed_as = self._exposed.find(hashes).channels.tolist()
        for slot, click, exposure_code in zip(hashes.tolist(), clicks, exposed_as, strict=True):
            self._marks.add({slot: self._mark_of_stray(click, exposure_code)}, at_ms)
            self._waiting.add(slot, ActionReport(click, at_ms))
            self._uncounted.discard(slot)
        _add_slots(self._unplaced, hashes.tolist(), at_ms)

    def expire(self, through_ms: int) -> None:
        for each in (self._marks, self._acted, self._unplaced):
            each.expire(through_ms)
        self._waiting.expire(through_ms - self._keep_ms)

    def take_waiting(self, slots: Slots) -> list[ActionReport]:
        """Remove and return the stray actions that came before these new slots."""
        return self._waiting.take(slots.hashes.tolist()) if self._waiting else []

    def join(
        self,
        reports: Sequence[ActionReport],
        slots: Slots,
        is_exposed: Bools,
        joined: Joined,
        chunk: FingerprintChunk,
    ) -> None:
        """Give the outcomes of actions. Each has its slot in `slots`, whose exposure may have been joined."""
        hashes = slots.hashes.tolist()
        keys = [action_key(slot, report.event.type) for slot, report in zip(hashes, reports, strict=True)]
        marks = self._marks.find(keys)
        seen = set(slots.hashes[is_exposed | self._acted.has(slots.hashes)].tolist())
        changed: dict[int, Mark] = {}
        strays: list[Mark] = []
        # By index among `reports`: the fields of `Outcomes` that follow its slots and types.
        rows: dict[int, tuple[int, int, bool, float, bool]] = {}
        for index, (slot, key, report) in enumerate(zip(hashes, keys, reports, strict=True)):
            event = report.event
            mark = changed.get(key) or marks.get(key)
            if mark is None and report.was_forgotten:
                mark = self._mark_of_stray(event, UNSEEN)
            # `given` is the value that subscribers have had, or None if they have not had the action.
            given = report.earlier_value
            if mark and mark.is_stray:
                strays.append(mark)
                joined.pageless_clicks -= event.type == CLICK
            elif mark:
                given = max(mark.value, given or 0)
            value = max(event.value or 0, mark.value if mark else 0, given or 0)
            if value == given and not (mark and mark.is_stray):
                joined.repeats += 1
                continue
            stamped_ms = slots.served_ms.item(index) if event.is_undated else event.timestamp_ms
            is_first = not (report.was_seen or slot in seen)
            rows[index] = stamped_ms, report.arrived_ms, given is None, float(value - (given or 0)), is_first
            seen.add(slot)
            changed[key] = Mark(value)
            if event.type == CLICK and not value and mark is None:
                chunk.clicks += (slot | slots.served.channel.item(index)).to_bytes(8, "little")
            else:
                chunk.actions.append(ActionMark(slot, event.type, value))
        _count_strays(strays, -1, joined)
        if rows:
            self._marks.add(changed, joined.now_ms)
            _add_slots(self._acted, [hashes[index] for index in rows], joined.now_ms)
            has_outcome = np.zeros(len(reports), bool)
            has_outcome[list(rows)] = True
            types = np.array([reports[index].event.type for index in rows], object)
            columns = map(np.array, zip(*rows.values(), strict=True))
            joined.actions.append(Outcomes(slots.where(has_outcome), types, *columns))

    def keep_strays(self, reports: Sequence[ActionReport], joined: Joined, chunk: FingerprintChunk) -> None:
        """Count the clicks among actions that have no known page, and keep them all in case it comes."""
        hashes = hashes_of([report.event for report in reports])
        exposed_as = self._exposed.find(hashes).channels.tolist()
        slots = hashes.tolist()
        keys = [action_key(slot, report.event.type) for slot, report in zip(slots, reports, strict=True)]
        marks = self._marks.find(keys)
        changed: dict[int, Mark] = {}
        uncounted, unplaced = [], []
        for slot, key, report, exposure_code in zip(slots, keys, reports, exposed_as, strict=True):
            event = report.event
            mark = self._mark_of_stray(event, exposure_code)
            earlier = changed.get(key) or marks.get(key)
            if earlier and not earlier.is_stray:
                # The archiver has joined it. A larger value is joined by that too, or when the page comes.
                if mark.value > earlier.value:
                    self._waiting.add(slot, report)
                    chunk.actions.append(ActionMark(slot, event.type, earlier.value, event=event))
                else:
                    joined.repeats += 1
                continue
            if earlier:
                channel = mark.channel if earlier.channel == NO_CHANNEL else earlier.channel
                mark = Mark(max(mark.value, earlier.value), earlier.stray_ms, channel)
                if mark == earlier:
                    joined.repeats += 1
                    continue
            else:
                joined.pageless_clicks += event.type == CLICK
            if earlier is None or earlier.channel == NO_CHANNEL:
                uncounted.append(mark)
            if _is_unplaced(event, mark):
                unplaced.append(slot)
            changed[key] = mark
            self._waiting.add(slot, report)
            chunk.actions.append(ActionMark(slot, event.type, *mark, event))
        self._marks.add(changed, joined.now_ms)
        _add_slots(self._unplaced, unplaced, joined.now_ms)
        _count_strays(uncounted, 1, joined)

    @property
    def has_unplaced(self) -> bool:
        return bool(self._unplaced or self._uncounted)

    def place_clicks(self, exposures: Fingerprints, joined: Joined, chunk: FingerprintChunk) -> None:
        """Count the unplaced clicks of these new exposures, given as fingerprints."""
        if self._uncounted:
            old = [each for each in exposures.tolist() if each & ~NO_CHANNEL in self._uncounted]
            _count_strays([Mark(0, joined.through_ms, each & NO_CHANNEL) for each in old], 1, joined)
        exposures = exposures[self._unplaced.has(exposures & ~CHANNEL_MASK)]
        channels = {each & ~NO_CHANNEL: each & NO_CHANNEL for each in exposures.tolist()}
        placed = {
            slot: mark._replace(channel=channels[slot])
            for slot, mark in self._marks.find(list(channels)).items()
            if mark.is_stray and mark.channel == NO_CHANNEL != channels[slot]
        }
        chunk.actions += [ActionMark(slot, CLICK, *mark) for slot, mark in placed.items()]
        self._marks.add(placed, joined.now_ms)
        _count_strays(list(placed.values()), 1, joined)

    def _mark_of_stray(self, event: CheckedEvent, exposure_code: int) -> Mark:
        channel = NO_CHANNEL
        if _counts_as_stray(event):
            channel = self._codes[event.channel] if exposure_code == UNSEEN else exposure_code
        return Mark(event.value or 0, max(event.timestamp_ms, 1), channel)


def _counts_as_stray(event: CheckedEvent) -> bool:
    return event.type == CLICK and not event.needs_page


def _is_unplaced(event: CheckedEvent, mark: Mark) -> bool:
    return _counts_as_stray(event) and mark.channel == NO_CHANNEL


def _count_strays(marks: Sequence[Mark], sign: int, joined: Joined) -> None:
    """Add to the counts, or take back, those of these strays that have a channel. Only clicks have one."""
    if clicks := [(mark.stray_ms, mark.channel) for mark in marks if mark.channel != NO_CHANNEL]:
        stamped_ms, channels = np.array(clicks).T
        joined.strays.append(Strays(CLICK, sign, stamped_ms, channels, np.full(len(clicks), NO_POSITION)))


def _add_slots(index: FingerprintIndex, slots: list[int], at_ms: int) -> None:
    index.add(np.array(slots, np.uint64), index.generation_at(at_ms))
