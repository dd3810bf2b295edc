"""The API's calls, each written once as `Steps` for both the blocking and the async client to run."""

import time
from collections.abc import Iterable, Iterator, Mapping
from types import NoneType
from urllib.parse import quote

import msgspec

from mirec.client.retry import HttpRequest, Steps, T, encode, send_once, send_with_retries
from mirec.wire.blocks import Block, BlockRequest, Blocks
from mirec.wire.completeness import ClosedWindows, Completeness
from mirec.wire.costs import CostEstimate
from mirec.wire.decoding import Id
from mirec.wire.events import Event, EventsReply
from mirec.wire.experiments import ExperimentChange, ExperimentControls, ExperimentReport
from mirec.wire.features import FeatureNames, Record, Stored, StoredRecord, StoredUser
from mirec.wire.feeds import BoundsChange, BoundsUpdate, FeedBounds, FeedList, FeedSummary
from mirec.wire.rank import RankReply, RankRequest
from mirec.wire.status import Overview
from mirec.wire.times import Timestamp

# Batches stay far below the server's limits, because a worker cannot rank while it decodes one.
_MAX_BATCH_LENGTH = 500
_MAX_BATCH_BYTES = 2**20
# The default deadline of `estimate`. The server itself waits up to 15 s for the controller.
_ESTIMATE_SECONDS = 20


class Calls:
    """Builds the `Steps` of each call. The clients' methods take their signatures and docs from here."""

    def __init__(self, deadline: float, retry_deadline: float) -> None:
        self._deadline = deadline
        self._retry_deadline = retry_deadline

    def rank(self, feed: str, request: RankRequest, *, deadline: float | None = None) -> Steps[RankReply]:
        """Fill one page of a feed from the request's candidates.

        The call is never retried, since a late page is worth less than the caller's own fallback.
        """
        return self._send_once("POST", _feed_path(feed, "rank"), request, RankReply, deadline)

    def report(
        self, feed: str, events: Iterable[Event], *, deadline: float | None = None
    ) -> Steps[EventsReply]:
        """Report any number of events, in batches that are each retried until the deadline.

        An event with no timestamp is given the current time. Invalid events come back in the reply's
        `rejected`, with their index in `events`; the others are stored.
        """
        # Stamp before the first attempt, so that a retry falls in the same window and is deduplicated.
        now_ms = round(time.time() * 1000)
        stamped = (
            msgspec.structs.replace(event, timestamp=now_ms) if event.timestamp is None else event
            for event in events
        )
        total = EventsReply(0, [])
        sent = 0
        for batch in _batches(stamped):
            path = _feed_path(feed, "events")
            reply = yield from self._send_with_retries("POST", path, {"events": batch}, EventsReply, deadline)
            total.accepted += reply.accepted
            total.rejected += [
                msgspec.structs.replace(rejection, index=sent + rejection.index)
                for rejection in reply.rejected
            ]
            sent += len(batch)
        return total

    def put_items(self, items: Iterable[Record], *, deadline: float | None = None) -> Steps[int]:
        """Store any number of items' features, in retried batches, and return how many were stored."""
        return self._write("PUT", "items", items, deadline)

    def put_users(self, users: Iterable[Record], *, deadline: float | None = None) -> Steps[int]:
        """Store any number of users' features, in retried batches, and return how many were stored."""
        return self._write("PUT", "users", users, deadline)

    def update_items(self, items: Iterable[Record], *, deadline: float | None = None) -> Steps[int]:
        """Like `put_items`, but change only the features that each record names. None removes one."""
        return self._write("PATCH", "items", items, deadline)

    def update_users(self, users: Iterable[Record], *, deadline: float | None = None) -> Steps[int]:
        """Like `put_users`, but change only the features that each record names. None removes one."""
        return self._write("PATCH", "users", users, deadline)

    def get_item(self, item_id: Id, *, deadline: float | None = None) -> Steps[StoredRecord]:
        """Return an item's stored features. If it has none, this raises `ApiError` with status 404."""
        return self._send_once("GET", _record_path("items", item_id), None, StoredRecord, deadline)

    def get_user(self, user_id: Id, *, deadline: float | None = None) -> Steps[StoredUser]:
        """Return a user's stored features and history. With neither, this raises `ApiError` with 404."""
        return self._send_once("GET", _record_path("users", user_id), None, StoredUser, deadline)

    def feature_names(self, *, deadline: float | None = None) -> Steps[FeatureNames]:
        """Return the features that the server's settings and models read."""
        return self._send_once("GET", "/v1/feature-names", None, FeatureNames, deadline)

    def delete_item(self, item_id: Id, *, deadline: float | None = None) -> Steps[None]:
        """Delete an item's features, if it has any."""
        return self._send_with_retries("DELETE", _record_path("items", item_id), None, NoneType, deadline)

    def erase_user(self, user_id: Id, *, deadline: float | None = None) -> Steps[None]:
        """Erase a user's features, history and views at once, and their archived pages within a day."""
        return self._send_with_retries("DELETE", _record_path("users", user_id), None, NoneType, deadline)

    def feeds(self, *, deadline: float | None = None) -> Steps[list[FeedSummary]]:
        """Return the server's feeds, with their channels."""
        return (yield from self._send_once("GET", "/v1/feeds", None, FeedList, deadline)).feeds

    def completeness(self, feed: str, *, deadline: float | None = None) -> Steps[Completeness]:
        """Return each channel's and group's share and total in the open window, beside its bounds."""
        return self._send_once("GET", _feed_path(feed, "completeness"), None, Completeness, deadline)

    def overview(self, feed: str, *, deadline: float | None = None) -> Steps[Overview]:
        """Return all that the operators' page shows of the present: shares, health, models and drift."""
        return self._send_once("GET", _feed_path(feed, "overview"), None, Overview, deadline)

    def windows(self, feed: str, *, deadline: float | None = None) -> Steps[list[Completeness]]:
        """Return the completeness of the feed's closed windows, newest first."""
        closed = yield from self._send_once("GET", _feed_path(feed, "windows"), None, ClosedWindows, deadline)
        return closed.windows

    def bounds(self, feed: str, *, deadline: float | None = None) -> Steps[FeedBounds]:
        """Return the bounds in force, beside those of the settings file."""
        return self._send_once("GET", _feed_path(feed, "bounds"), None, FeedBounds, deadline)

    def change_bounds(
        self,
        feed: str,
        channels: Mapping[str, BoundsChange] | None = None,
        *,
        groups: Mapping[str, BoundsChange] | None = None,
        revert: Iterable[str] = (),
        deadline: float | None = None,
    ) -> Steps[FeedBounds]:
        """Change the bounds of `channels` and `groups`, and reset those in `revert` to the settings file's.

        Either every change is applied or none is. Returns the bounds then in force.
        """
        update = BoundsUpdate(dict(channels or {}), list(revert), dict(groups) if groups else None)
        return self._send_once("PATCH", _feed_path(feed, "bounds"), update, FeedBounds, deadline)

    def estimate(
        self,
        feed: str,
        channels: Mapping[str, BoundsChange] | None = None,
        *,
        groups: Mapping[str, BoundsChange] | None = None,
        revert: Iterable[str] = (),
        deadline: float = _ESTIMATE_SECONDS,
    ) -> Steps[CostEstimate]:
        """Estimate what the same `change_bounds` call would do to utility and shares, without saving it.

        The reply also says what each of the present bounds costs.
        """
        update = BoundsUpdate(dict(channels or {}), list(revert), dict(groups) if groups else None)
        return self._send_once("POST", _feed_path(feed, "costs"), update, CostEstimate, deadline)

    def block(
        self, feed: str, item_id: Id, *, until: Timestamp | None = None, deadline: float | None = None
    ) -> Steps[Block]:
        """Keep an item off every page of a feed, for good or `until` a time."""
        return self._send_with_retries(
            "PUT", _block_path(feed, item_id), BlockRequest(until), Block, deadline
        )

    def unblock(self, feed: str, item_id: Id, *, deadline: float | None = None) -> Steps[None]:
        """Lift an item's block, if it has one."""
        return self._send_with_retries("DELETE", _block_path(feed, item_id), None, NoneType, deadline)

    def blocks(self, feed: str, *, deadline: float | None = None) -> Steps[list[Block]]:
        """Return a feed's blocks, newest first."""
        return (yield from self._send_once("GET", _feed_path(feed, "blocks"), None, Blocks, deadline)).blocks

    def experiment(self, feed: str, name: str, *, deadline: float | None = None) -> Steps[ExperimentReport]:
        """Return an experiment's report: each arm's figures, its lift over the control, and the verdict."""
        return self._send_once("GET", _experiment_path(feed, name), None, ExperimentReport, deadline)

    def change_experiment(
        self,
        feed: str,
        name: str,
        *,
        coverage: float | None = None,
        stopped: bool | None = None,
        deadline: float | None = None,
    ) -> Steps[ExperimentControls]:
        """Change an experiment's coverage, or stop or resume it. Returns what is then in force."""
        change = ExperimentChange(coverage, stopped)
        return self._send_once("PATCH", _experiment_path(feed, name), change, ExperimentControls, deadline)

    def _write(self, method: str, kind: str, records: Iterable[Record], deadline: float | None) -> Steps[int]:
        stored = 0
        for batch in _batches(records):
            reply = yield from self._send_with_retries(method, f"/v1/{kind}", {kind: batch}, Stored, deadline)
            stored += reply.stored
        return stored

    def _send_once(
        self, method: str, path: str, body: object, reply_type: type[T], deadline: float | None
    ) -> Steps[T]:
        timeout = self._deadline if deadline is None else deadline
        return send_once(
            HttpRequest(method, path, None if body is None else encode(body), timeout), reply_type
        )

    def _send_with_retries(
        self, method: str, path: str, body: object, reply_type: type[T], deadline: float | None
    ) -> Steps[T]:
        seconds = self._retry_deadline if deadline is None else deadline
        return send_with_retries(
            HttpRequest(method, path, None if body is None else encode(body), self._deadline),
            reply_type,
            seconds=seconds,
        )


def _feed_path(feed: str, route: str) -> str:
    return f"/v1/feeds/{_quote_segment(feed)}/{route}"


def _experiment_path(feed: str, name: str) -> str:
    return _feed_path(feed, f"experiments/{_quote_segment(name)}")


def _block_path(feed: str, item_id: Id) -> str:
    return _feed_path(feed, f"blocks/{_quote_segment(str(item_id))}")


def _record_path(kind: str, record_id: Id) -> str:
    return f"/v1/{kind}/{_quote_segment(str(record_id))}"


def _quote_segment(name: str) -> str:
    # Dots are encoded too, or a name such as ".." would be read as the parent path.
    return quote(name, safe="").replace(".", "%2E")


def _batches(values: Iterable[object]) -> Iterator[list[msgspec.Raw]]:
    """Encode the values as JSON, and group them into batches of bounded length and size."""
    batch: list[msgspec.Raw] = []
    size = 0
    for encoded in map(encode, values):
        if batch and (len(batch) == _MAX_BATCH_LENGTH or size + len(encoded) > _MAX_BATCH_BYTES):
            yield batch
            batch = []
            size = 0
        batch.append(msgspec.Raw(encoded))
        size += len(encoded)
    if batch:
        yield batch
