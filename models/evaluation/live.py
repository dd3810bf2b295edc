"""Scores logged pages in time order, learning from each as a running feed would."""

from collections.abc import Mapping

from mirec.arrays import Floats
from mirec.bundle import Bundle
from mirec.live import VIEW, MemoryLearner
from mirec.logs.records import LoggedPage
from mirec.settings.feeds import LIVE_HALF_LIFE
from models.dataset.pages import was_seen
from models.evaluation.scoring import PageScorer

# Logs do not say when an outcome was reported, so each is learned this long after its page.
OUTCOME_DELAY_SECONDS = 60


class LiveReplay:
    """Live learning along some logs. `scorer` has the state as of the latest page."""

    def __init__(self, bundle: Bundle, weights: Mapping[str, float]) -> None:
        self._actions = bundle.actions
        self.scorer = PageScorer(bundle, weights)
        self._learner = MemoryLearner(
            bundle.channel_rows, len(bundle.actions), half_life=LIVE_HALF_LIFE, delay=OUTCOME_DELAY_SECONDS
        )

    def advance(self, page: LoggedPage) -> Floats:
        """Return the next page's `heads_as_shown`, and queue its outcomes."""
        now = page.timestamp_ms / 1000
        user = _user_of(page)
        self.scorer.live = self._learner.inputs(user, now)
        heads, predicted = self.scorer.predictions_as_shown(page)
        events = []
        for slot, shown in enumerate(page.shown):
            if was_seen(shown):
                events.append((slot, VIEW))
                events += [(slot, index) for index, name in enumerate(self._actions) if name in shown.actions]
        self._learner.report(predicted, user, events, now)
        return heads


def _user_of(page: LoggedPage) -> str | None:
    """As in a running feed, a session stands in for a user who is not named."""
    if page.user_id is not None:
        return f"user/{page.user_id}"
    return None if page.session_id is None else f"session/{page.session_id}"
