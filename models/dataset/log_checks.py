"""Recognises logs whose outcomes are plainly broken, before any time is spent on training."""

import math
from collections import Counter
from collections.abc import Collection, Sequence

from mirec.errors import InvalidInputError
from mirec.logs.records import LoggedPage
from models.dataset.pages import was_seen

# An action on this share of the items seen leaves nothing to tell apart.
_NEARLY_ALL = 0.99
# The latest pages are judged on their own only if they have this many items seen.
_MIN_LATEST_SEEN = 50
# A count has collapsed if it is under this share of that expected, and this many standard deviations short.
_COLLAPSED_SHARE = 0.25
_COLLAPSED_DEVIATIONS = 4


class BrokenLogsError(InvalidInputError):
    """The logs' outcomes would give a useless model."""


class NoActionsError(BrokenLogsError):
    """The logs have no action at all, so training cannot even be forced."""


class OutcomeCounts:
    """The outcomes of some pages. `acted` counts the items with any action."""

    def __init__(self) -> None:
        self.shown = self.seen = self.acted = 0
        self.actions: Counter[str] = Counter()

    def add(self, page: LoggedPage) -> None:
        self.shown += len(page.shown)
        for shown in page.shown:
            self.seen += was_seen(shown)
            if shown.actions:
                self.acted += 1
                self.actions.update(iter(shown.actions))


def default_action(actions: Sequence[str]) -> str:
    """The action that a model is judged by: "click", or else the first."""
    return "click" if "click" in actions else actions[0]


def has_collapsed(observed: float, expected: float) -> bool:
    """Whether a count of actions is far below its expected value, and not by chance."""
    shortfall = expected - observed
    return observed < _COLLAPSED_SHARE * expected and shortfall > _COLLAPSED_DEVIATIONS * math.sqrt(expected)


def find_fault(
    whole: OutcomeCounts, latest: OutcomeCounts, *, watched: Collection[str], with_values: Collection[str]
) -> str | None:
    """Say what is wrong with the logs, if anything. `latest` is the validation slice, and part of `whole`.

    The rates of the `watched` actions must not have collapsed. `with_values` are those that carry a value.
    """
    if fault := _all_positive(whole, with_values):
        return fault
    if latest.seen >= _MIN_LATEST_SEEN and (fault := _all_positive(latest, with_values)):
        return f"in the latest pages, {fault}"
    for action in watched:
        observed = latest.actions[action]
        expected = latest.seen * (whole.actions[action] - observed) / max(whole.seen - latest.seen, 1)
        if has_collapsed(observed, expected):
            return (
                f"the {action} rate has collapsed: the latest pages have {observed:,}, where earlier ones "
                f"suggest {expected:,.0f}; check that {action} events are still reported"
            )
    return None


def _all_positive(counts: OutcomeCounts, with_values: Collection[str]) -> str | None:
    """Say so if no item seen is a negative example.

    An action such as a time of stay may rightly be on every item, if it has a value or another action varies.
    """
    nearly_all = _NEARLY_ALL * counts.seen
    constant = sorted(action for action, count in counts.actions.items() if count >= nearly_all)
    if "click" in constant or (constant and counts.actions.keys() <= {*constant} - {*with_values}):
        action = default_action(constant)
        count = counts.actions[action]
    elif not constant and counts.acted and counts.acted >= nearly_all:
        action = "an action"
        count = counts.acted
    else:
        return None
    advice = (
        'no exposures seem to be reported, so report them or give the feed count = "served"'
        if counts.seen < counts.shown
        else "the logs need the items that were passed over too, or a threshold on the label"
    )
    found = f"{count:,} of the {counts.seen:,} items seen have {action}"
    return f"{found}, so there is nothing to tell apart; {advice}"
