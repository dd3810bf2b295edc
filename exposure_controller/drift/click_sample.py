"""Compares the clicks that a model predicted for some pages with those that they got. No I/O."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from exposure_controller.joining.fingerprints import unpack_hashes
from exposure_controller.joining.outcomes import Outcomes
from mirec.arrays import Floats
from mirec.wire.drift import ClickComparison
from mirec.wire.events import EXPOSURE

# Pages get at least this long for their clicks, and longer if that share of the latest clicks took longer.
_MIN_WAIT_SECONDS = 60
_WAIT_QUANTILE = 0.9
_REMEMBERED_DELAYS = 200
# At most this many pages are taken in each thirtieth of the time for which events are remembered. That bounds
# the work, and spreads the pages over that time.
_PAGES_PER_PERIOD = 150
_PERIODS = 30
_MAX_PAGES = 2 * _PERIODS * _PAGES_PER_PERIOD
_MAX_AGE_SECONDS = 86_400
# The newest pages are compared, going back until they have this many clicks, predicted or observed.
_ENOUGH_CLICKS = 300
# The two counts have drifted if the larger is at least `_MIN_CLICKS`, is this many times the smaller, and
# exceeds it by this many standard deviations. The second ratio ends a drift that has been reported.
_MIN_CLICKS = 30
_RATIO_TO_REPORT = 1.5
_RATIO_TO_CLEAR = 1.35
_DEVIATIONS = 4


@dataclass(slots=True)
class _SampledPage:
    """A page, with the totals of its items that have been seen so far."""

    served_ms: int
    slots: list[int]
    seen: int = 0
    predicted: float = 0.0
    observed: int = 0


@dataclass(slots=True)
class _SampledSlot:
    page: _SampledPage
    # That of a click, given that the item's exposure is counted.
    probability: float
    is_seen: bool = False
    is_clicked: bool = False


class ClickSample:
    """One model's sampled pages. A click is compared only once its item's exposure has been counted too."""

    def __init__(self, model: str, late_events: float, keep_ms: int) -> None:
        """keep_ms: how long events are remembered."""
        self.model = model
        self.drifted = False
        self._late_events = late_events
        self._keep_ms = keep_ms
        self._pages: deque[_SampledPage] = deque()
        self._slots: dict[int, _SampledSlot] = {}
        self._period = 0
        self._pages_in_period = 0
        # How long after their pages the latest clicks arrived, in seconds.
        self._delays: deque[float] = deque(maxlen=_REMEMBERED_DELAYS)

    def resume(self, previous: ClickComparison | None) -> None:
        """Go on from what an earlier consumer published for the model."""
        if previous:
            self._delays.append(previous.wait_seconds)
            self.drifted = previous.drifted

    def has_room(self, served_ms: int) -> bool:
        if (period := served_ms * _PERIODS // self._keep_ms) > self._period:
            self._period = period
            self._pages_in_period = 0
        return self._pages_in_period < _PAGES_PER_PERIOD

    def add_page(self, served_ms: int, hashes: bytes, logits: Floats) -> None:
        """Take a page if there is room, given its slots' `item_hashes` and their logits of a click."""
        if not self.has_room(served_ms):
            return
        self._pages_in_period += 1
        page = _SampledPage(served_ms, unpack_hashes(hashes).tolist())
        probabilities = (1 / (1 + np.exp(-np.clip(logits, -50, 50), dtype=float))).tolist()
        self._slots |= {
            slot: _SampledSlot(page, each) for slot, each in zip(page.slots, probabilities, strict=False)
        }
        self._pages.append(page)
        for slot in self._pages.popleft().slots if len(self._pages) > _MAX_PAGES else ():
            self._slots.pop(slot, None)

    def add_outcomes(self, outcomes: Outcomes) -> None:
        """Take exposures and clicks."""
        for index, each in enumerate(outcomes.slots.hashes.tolist()):
            if (slot := self._slots.get(each)) is None:
                continue
            page = slot.page
            if outcomes.types[index] == EXPOSURE:
                slot.is_seen = True
                page.seen += 1
                page.predicted += slot.probability
            else:
                slot.is_clicked = True
            if slot.is_seen and slot.is_clicked:
                page.observed += 1
                self._delays.append((outcomes.arrived_ms.item(index) - page.served_ms) / 1000)

    def compare(self, through_ms: int) -> ClickComparison | None:
        """Compare the pages as of `through_ms` in the stream. None if no page has waited long enough."""
        usual_delay = float(np.quantile(self._delays, _WAIT_QUANTILE)) if self._delays else 0
        wait = min(max(usual_delay, _MIN_WAIT_SECONDS), self._late_events)
        seen = observed = 0
        predicted = 0.0
        for page in reversed(self._pages):
            if wait <= (through_ms - page.served_ms) / 1000 < _MAX_AGE_SECONDS:
                seen += page.seen
                predicted += page.predicted
                observed += page.observed
                if max(predicted, observed) >= _ENOUGH_CLICKS:
                    break
        if not seen:
            return None
        self.drifted = _are_apart(predicted, observed, _RATIO_TO_CLEAR if self.drifted else _RATIO_TO_REPORT)
        return ClickComparison(seen, round(predicted, 1), observed, self.drifted, round(wait, 1))


def _are_apart(predicted: float, observed: int, ratio: float) -> bool:
    """A count of clicks has a variance of at most its mean, for which the larger count stands in."""
    smaller, larger = sorted((predicted, observed))
    return (
        larger >= _MIN_CLICKS
        and larger > ratio * smaller
        and larger - smaller > _DEVIATIONS * math.sqrt(larger)
    )
