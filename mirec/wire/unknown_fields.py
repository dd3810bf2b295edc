"""Keeps track of the unknown fields in events. They are ignored, but a misspelling should still show."""

import logging
from collections import Counter
from collections.abc import Mapping

from mirec.wire.decoding import clipped

logger = logging.getLogger(__name__)

# How many names one process tells apart for a feed. Callers choose them, so there must be a bound.
MAX_NAMES = 32
OTHER = "(other)"


class UnknownFieldLog:
    """Logs each of the first `MAX_NAMES` unknown fields of a feed's events once."""

    def __init__(self, feed: str) -> None:
        self._feed = feed
        self._names: set[str] = set()

    def add(self, fields: Mapping[str, int]) -> Counter[str]:
        """Take counts by field. Return them with the names shortened, and any beyond the bound as `OTHER`."""
        counts: Counter[str] = Counter()
        for sent, count in fields.items():
            name = clipped(sent)
            if name not in self._names and len(self._names) < MAX_NAMES:
                self._names.add(name)
                logger.info("ignoring an unknown field of events", extra={"feed": self._feed, "field": name})
            counts[name if name in self._names else OTHER] += count
        return counts
