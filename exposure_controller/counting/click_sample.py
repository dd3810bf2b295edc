"""Compares the clicks that a model predicted for some pages with those that they got. No I/O."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from exposure_controller.counting.counter import EventCounter
from mirec.store.drift import PagePrediction
from mirec.wire.drift import ClickComparison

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
# A page's events are looked up again when its age has grown by this factor, since few come late.
_LOOKUP_GROWTH = 1.25
# The newest pages are compared, going back until they have this many clicks, predicted or observed.
_ENOUGH_CLICKS = 300
# The two counts have drifted if the larger is at least `_MIN_CLICKS`, is this many times the smaller, and
# exceeds it by this many standard deviations. The second ratio ends a drift that has been reported.
_MIN_CLICKS = 30
_RATIO_TO_REPORT = 1.5
_RATIO_TO_CLEAR = 1.35
_DEVIATIONS = 4


@dataclass(slots=True)
class _Page:
    """A sampled page, with the totals of its items that have been seen so far."""

    prediction: PagePrediction
    seen: int = 0
    predicted: float = 0.0
    observed: int = 0
    # The page's age in seconds when those were looked up.
    known_age: float = 0.0

    def age(self, now_ms: int) -> float:
        return (now_ms - self.prediction.served_ms) / 1000

    def needs_lookup(self, age: float, wait: float) -> bool:
        return age > _LOOKUP_GROWTH * self.known_age or self.known_age < wait <= age


class ClickSample:
    """One model's sampled pages. Their outcomes are looked up among the events that have been counted.

    `previous` is what an earlier consumer published for the model.
    """

    def __init__(self, model: str, late_events: float, previous: ClickComparison | None) -> None:
        self.model = model
        self._late_events = late_events
        self._pages: deque[_Page] = deque(maxlen=_MAX_PAGES)
        self._period = 0
        self._pages_in_period = 0
        # How long after their pages the latest clicks were found, in seconds.
        self._delays = deque([previous.wait_seconds] if previous else [], maxlen=_REMEMBERED_DELAYS)
        self.drifted = previous is not None and previous.drifted

    def add(self, predictions: Iterable[PagePrediction], keep_ms: int) -> None:
        """Take those of the pages that belong to the model and fit. Events are remembered for `keep_ms`."""
        for prediction in predictions:
            if prediction.model != self.model or not math.isfinite(sum(prediction.probabilities)):
                continue
            if (period := prediction.served_ms * _PERIODS // keep_ms) > self._period:
                self._period = period
                self._pages_in_period = 0
            if self._pages_in_period < _PAGES_PER_PERIOD:
                self._pages_in_period += 1
                self._pages.append(_Page(prediction))

    def compare(self, counter: EventCounter, through_ms: int) -> ClickComparison | None:
        """Compare the pages as of `through_ms` in the stream. None if no page has waited long enough."""
        self._look_up(counter, through_ms)
        wait = self._wait()
        seen = observed = 0
        predicted = 0.0
        for page in reversed(self._pages):
            if page.known_age >= wait and page.age(through_ms) < _MAX_AGE_SECONDS:
                seen += page.seen
                predicted += page.predicted
                observed += page.observed
                if max(predicted, observed) >= _ENOUGH_CLICKS:
                    break
        if not seen:
            return None
        self.drifted = _are_apart(predicted, observed, _RATIO_TO_CLEAR if self.drifted else _RATIO_TO_REPORT)
        return ClickComparison(seen, round(predicted, 1), observed, self.drifted, round(wait, 1))

    def _wait(self) -> float:
        """The seconds that a page is given for its clicks to arrive."""
        usual_delay = float(np.quantile(self._delays, _WAIT_QUANTILE)) if self._delays else 0
        return min(max(usual_delay, _MIN_WAIT_SECONDS), self._late_events)

    def _look_up(self, counter: EventCounter, through_ms: int) -> None:
        """Update the totals of the pages whose events the counter still remembers. Older ones keep theirs."""
        wait = self._wait()
        pages = [
            page
            for page in self._pages
            if (age := page.age(through_ms)) < counter.keep_ms / 1000 and page.needs_lookup(age, wait)
        ]
        if not pages:
            return
        predictions = [page.prediction for page in pages]
        seen, clicked = counter.outcomes(b"".join(each.items for each in predictions))
        probabilities = np.array([value for each in predictions for value in each.probabilities])
        starts = np.cumsum([0, *(len(each.probabilities) for each in predictions[:-1])])
        totals = np.add.reduceat([seen, seen * probabilities, seen & clicked], starts, axis=1)
        for page, (items, predicted, observed) in zip(pages, totals.T.tolist(), strict=True):
            page.known_age = page.age(through_ms)
            if observed > page.observed:
                self._delays.append(page.known_age)
            page.seen = int(items)
            page.predicted = predicted
            page.observed = int(observed)


def _are_apart(predicted: float, observed: int, ratio: float) -> bool:
    """A count of clicks has a variance of at most its mean, for which the larger count stands in."""
    smaller, larger = sorted((predicted, observed))
    return (
        larger >= _MIN_CLICKS
        and larger > ratio * smaller
        and larger - smaller > _DEVIATIONS * math.sqrt(larger)
    )
