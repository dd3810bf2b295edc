"""Counts the items on a page that share a feature's value, for `max_repeats`."""

from collections.abc import Hashable, Mapping

from mirec.page.inputs import Candidates


class RepeatCounter:
    """Refuses a candidate if it has a value that is on the page as often as its feature's limit allows."""

    def __init__(self, candidates: Candidates, limits: Mapping[str, int]) -> None:
        self._values_of = candidates.values_of
        self._limits = limits
        self._counts: dict[tuple[str, Hashable], int] = {}
        # By feature, the values that have reached the limit.
        self._at_limit: dict[str, set[Hashable]] = {}

    def refuses(self, candidate: int) -> bool:
        for feature, values in self._at_limit.items():
            if self._values_of and not values.isdisjoint(self._values_of(feature, candidate)):
                return True
        return False

    def add(self, candidate: int) -> None:
        for feature, limit in self._limits.items():
            for value in frozenset(self._values_of(feature, candidate)) if self._values_of else ():
                count = self._counts[feature, value] = self._counts.get((feature, value), 0) + 1
                if count == limit:
                    self._at_limit.setdefault(feature, set()).add(value)
