"""Applies `max_views` to one user's record of views.

A slot counts as a view from when it is served, and is taken out only once it is known to have gone unseen. So
views in flight count, and a fault elsewhere makes a limit stricter, never looser.
"""

import math
import zlib
from collections.abc import Sequence
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mirec.allocation.receipts import item_hashes
from mirec.arrays import Bools
from mirec.page import Candidates
from mirec.settings import FeedSettings
from mirec.settings.channels import MAX_KEPT_VIEWS, BoundSettings

# One view: the CRC-32 of its item's id, when it was served in epoch seconds, and its `slot_hashes`.
VIEW = np.dtype([("item", "<u4"), ("served", "<u4"), ("slot", "<u8")])
# Oldest first.
Views = NDArray[Any]


class _Limit(NamedTuple):
    max_views: int
    period: float
    # The channel or group, by its index among the constraints. None for the whole feed.
    constraint: int | None


def slot_hashes(packed: bytes) -> NDArray[np.uint64]:
    """Read `item_hashes`, or the `slots` of receipts, without the byte in which the two differ."""
    return np.asarray(np.frombuffer(packed, "<u8") >> np.uint64(8))


class ViewLimits:
    """A feed's limits on how often one user sees one item. It is false if the feed has none."""

    def __init__(self, feed: FeedSettings) -> None:
        scopes: dict[int | None, FeedSettings | BoundSettings] = {None: feed}
        scopes.update(enumerate(feed.bounded.values()))
        self._limits = [
            _Limit(each.max_views, each.max_views_period, index)
            for index, each in scopes.items()
            if each.max_views
        ]
        self._channels = len(feed.channels)
        # How long a view has to be remembered.
        self.keep_seconds = max((limit.period for limit in self._limits), default=0.0)

    def __bool__(self) -> bool:
        return bool(self._limits)

    def covered(self, candidates: Candidates) -> Bools:
        """Return which candidates fall under some limit."""
        return np.asarray(np.any([self._scope(limit, candidates) for limit in self._limits], axis=0))

    def reached(
        self, views: Views, request_id: str, ids: Sequence[str], candidates: Candidates, now: float
    ) -> Bools:
        """Return which candidates the user has seen as often as some limit allows.

        An earlier attempt at the same request does not count, since only one of its pages is seen.
        """
        reached = np.zeros(len(ids), bool)
        if not len(views):
            return reached
        items = _item_codes(ids)
        known = np.flatnonzero(_counts(views["item"], items))
        if not len(known):
            return reached
        own = slot_hashes(item_hashes(repeat(request_id), [ids[index] for index in known.tolist()]))
        views = views[_counts(own, views["slot"]) == 0]
        for limit in self._limits:
            counts = _counts(views["item"][views["served"] > now - limit.period], items[known])
            reached[known] |= (counts >= limit.max_views) & self._scope(limit, candidates)[known]
        return reached

    def with_page(self, views: Views, request_id: str, item_ids: Sequence[str], now: float) -> Views:
        """Add a page's items to the views, and drop those that are too old or too many."""
        added = np.empty(len(item_ids), VIEW)
        added["item"] = _item_codes(item_ids)
        added["served"] = math.ceil(now)
        added["slot"] = slot_hashes(item_hashes(repeat(request_id), item_ids))
        kept = (views["served"] > now - self.keep_seconds) & (_counts(added["slot"], views["slot"]) == 0)
        return np.concatenate([views[kept], added])[-MAX_KEPT_VIEWS:]

    def _scope(self, limit: _Limit, candidates: Candidates) -> Bools:
        if limit.constraint is None:
            return np.ones(len(candidates.channel), bool)
        if limit.constraint < self._channels:
            return np.asarray(candidates.channel == limit.constraint)
        assert candidates.usage is not None
        return candidates.usage[:, limit.constraint - self._channels] > 0


def _item_codes(ids: Sequence[str]) -> NDArray[np.uint32]:
    return np.fromiter(map(zlib.crc32, map(str.encode, ids)), np.uint32, len(ids))


def _counts(values: NDArray[Any], sought: NDArray[Any]) -> NDArray[np.intp]:
    """Return how often each of `sought` is among `values`."""
    ordered = np.sort(values)
    return ordered.searchsorted(sought, "right") - ordered.searchsorted(sought)
