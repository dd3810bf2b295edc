"""What the client can ask for, each written once as steps."""

import time
from collections.abc import Iterable, Iterator, Mapping
from urllib.parse import quote

import msgspec

from mirec.client.retry import HttpRequest, Steps, T, encode, once, persistently
from mirec.wire.completeness import ClosedWindows, Completeness
from mirec.wire.costs import CostEstimate
from mirec.wire.events import Event, EventsReply
from mirec.wire.features import Record, Stored
from mirec.wire.feeds import BoundsChange, BoundsUpdate, FeedBounds, FeedList, FeedSummary
from mirec.wire.rank import RankReply, RankRequest

# Far inside the server's limits: a worker ranks no page while it reads a batch.
_BATCH_LENGTH = 500
_BATCH_BYTES = 2**20
# The server waits up to 15 s for the controller to make one.
_ESTIMATE_SECONDS = 20


class Calls:
    def __init__(self, deadline: float, retry_deadline: float) -> None:
        self._deadline, self._retry_deadline = deadline, retry_deadline

    def rank(self, feed: str, request: RankRequest, *, deadline: float | None = None) -> Steps[RankReply]:
        """One page. It is tried once, since a late page is worth less than the caller's own fallback."""
        return self._once("POST", _feed_path(feed, "rank"), request, RankReply, deadline)

    def report(
        self, feed: str, events: Iterable[Event], *, deadline: float | None = None
    ) -> Steps[EventsReply]:
        """Deliver events, trying again until they are stored. Bad ones come back in `rejected`."""
        # Stamped before the first try, so that every retry lands in the same window and is seen as a repeat.
        now_ms = round(time.time() * 1000)
        stamped = (
            msgspec.structs.replace(event, timestamp=now_ms) if event.timestamp is None else event
            for event in events
        )
        total, sent = EventsReply(0, []), 0
        for batch in _batches(stamped):
            path = _feed_path(feed, "events")
            reply = yield from self._persistently("POST", path, {"events": batch}, EventsReply, deadline)
            total.accepted += reply.accepted
            total.rejected += [msgspec.structs.replace(bad, index=sent + bad.index) for bad in reply.rejected]
            sent += len(batch)
        return total

    def put_items(self, items: Iterable[Record], *, deadline: float | None = None) -> Steps[int]:
        """Store any number of items' features, and give how many were stored."""
        return self._put("items", items, deadline)

    def put_users(self, users: Iterable[Record], *, deadline: float | None = None) -> Steps[int]:
        """Store any number of users' features, and give how many were stored."""
        return self._put("users", users, deadline)

    def feeds(self, *, deadline: float | None = None) -> Steps[list[FeedSummary]]:
        """The server's feeds, with their channels."""
        return (yield from self._once("GET", "/v1/feeds", None, FeedList, deadline)).feeds

    def completeness(self, feed: str, *, deadline: float | None = None) -> Steps[Completeness]:
        """Each channel's share of the open window, beside its floor and cap."""
        return self._once("GET", _feed_path(feed, "completeness"), None, Completeness, deadline)

    def windows(self, feed: str, *, deadline: float | None = None) -> Steps[list[Completeness]]:
        """The closed windows, newest first."""
        closed = yield from self._once("GET", _feed_path(feed, "windows"), None, ClosedWindows, deadline)
        return closed.windows

    def bounds(self, feed: str, *, deadline: float | None = None) -> Steps[FeedBounds]:
        """The floors and caps in force, beside those of the settings file."""
        return self._once("GET", _feed_path(feed, "bounds"), None, FeedBounds, deadline)

    def change_bounds(
        self,
        feed: str,
        channels: Mapping[str, BoundsChange] | None = None,
        *,
        revert: Iterable[str] = (),
        deadline: float | None = None,
    ) -> Steps[FeedBounds]:
        """Change some channels' bounds and give others back to the settings file, all or nothing."""
        update = BoundsUpdate(dict(channels or {}), list(revert))
        return self._once("PATCH", _feed_path(feed, "bounds"), update, FeedBounds, deadline)

    def estimate(
        self,
        feed: str,
        channels: Mapping[str, BoundsChange] | None = None,
        *,
        revert: Iterable[str] = (),
        deadline: float = _ESTIMATE_SECONDS,
    ) -> Steps[CostEstimate]:
        """What `change_bounds` would do to utility and shares, and what the present bounds cost."""
        update = BoundsUpdate(dict(channels or {}), list(revert))
        return self._once("POST", _feed_path(feed, "costs"), update, CostEstimate, deadline)

    def _put(self, kind: str, records: Iterable[Record], deadline: float | None) -> Steps[int]:
        stored = 0
        for batch in _batches(records):
            reply = yield from self._persistently("PUT", f"/v1/{kind}", {kind: batch}, Stored, deadline)
            stored += reply.stored
        return stored

    def _once(self, method: str, path: str, body: object, reply: type[T], deadline: float | None) -> Steps[T]:
        within = self._deadline if deadline is None else deadline
        return once(HttpRequest(method, path, None if body is None else encode(body), within), reply)

    def _persistently(
        self, method: str, path: str, body: object, reply: type[T], deadline: float | None
    ) -> Steps[T]:
        seconds = self._retry_deadline if deadline is None else deadline
        return persistently(HttpRequest(method, path, encode(body), self._deadline), reply, seconds=seconds)


def _feed_path(feed: str, route: str) -> str:
    return f"/v1/feeds/{_segment(feed)}/{route}"


def _segment(name: str) -> str:
    # Dots too, or a name such as ".." would be read as a step up the path.
    return quote(name, safe="").replace(".", "%2E")


def _batches(values: Iterable[object]) -> Iterator[list[msgspec.Raw]]:
    batch: list[msgspec.Raw] = []
    size = 0
    for encoded in map(encode, values):
        if batch and (len(batch) == _BATCH_LENGTH or size + len(encoded) > _BATCH_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(msgspec.Raw(encoded))
        size += len(encoded)
    if batch:
        yield batch
