"""Loads the stored inputs of a rank request: features, history, views, the session and live learning."""

from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from mirec.allocation.view_limits import Views
from mirec.errors import NewerFormatError
from mirec.live import LiveInputs
from mirec.logs.records import NO_FEATURES_JSON
from mirec.redis.connection import mget
from mirec.redis.keys import hashed_id
from mirec.store.erasures import erased_at_key
from mirec.store.features import user_key
from mirec.store.histories import decode_history, history_key
from mirec.store.live.users import LiveUser
from mirec.store.sessions import SessionPage, decode_session, session_key
from mirec.store.user_views import decode_views, views_key
from mirec.wire.rank import Degradation
from service.http.time_slices import in_slices
from service.items.cache import ItemBatch, ItemCache, merge_features
from service.ranking.live import live_inputs
from service.ranking.request import ParsedRequest, checked_inline_features
from service.state import FeedState, WorkerState
from service.store.circuit_breaker import RedisUnavailableError

# Added to the Redis deadline for each uncached item that is fetched.
_EXTRA_SECONDS_PER_ITEM = 1e-5


@dataclass(slots=True)
class Session:
    """A session's pages as they were read from Redis."""

    key: str
    # The raw value that was read, for the compare-and-set that saves the next page. None for a new session.
    stored: bytes | None
    pages: list[SessionPage]


@dataclass(slots=True)
class ViewRecord:
    """A user's views as they were read from Redis."""

    # The user's `hashed_id`.
    viewer: bytes
    key: str
    # The raw value that was read, for the compare-and-set that saves the next page.
    stored: bytes
    views: Views
    # Set once other requests have kept changing it. The page then leaves out all items that have a limit.
    is_contended: bool = False


@dataclass(slots=True)
class RankInputs:
    """The features, history and session that were loaded for one rank request."""

    # The cache also holds the bundle, so a model reload in mid-request cannot mix the rows of two models.
    cache: ItemCache
    # The candidates, then the user's history, then the session's previous page.
    items: ItemBatch
    history_start: int
    previous_page_start: int
    user_features: bytes = NO_FEATURES_JSON
    # The id that the model looks the user up by. None unless Redis has shown that the model's rows for the
    # user come from no page that has been erased.
    model_user_id: str | None = None
    # None if the request names no session, or its session could not be read.
    session: Session | None = None
    # None if the request names no user, the feed has no `max_views`, or the views could not be read.
    views: ViewRecord | None = None
    # None if the request names neither a user nor a session, or the feed does not learn live.
    live_user: LiveUser | None = None
    # None if the bundle is to score alone.
    live: LiveInputs | None = None
    degraded: list[Degradation] = field(default_factory=list)

    @property
    def history(self) -> slice:
        """The part of `items` that is the user's click history."""
        return slice(self.history_start, self.previous_page_start)

    @property
    def previous_page(self) -> slice:
        """The part of `items` that is the session's previous page."""
        return slice(self.previous_page_start, None)

    @property
    def session_pages(self) -> list[SessionPage]:
        return self.session.pages if self.session else []

    @property
    def previous_page_channels(self) -> list[str]:
        return self.session_pages[-1].channels if self.session_pages else []


async def gather_inputs(worker: WorkerState, feed: FeedState, request: ParsedRequest) -> RankInputs:
    """Load a request's inputs from the item cache and Redis, and merge in its inline features.

    This takes at most one round trip to Redis, plus a second if the stored history or the session's previous
    page has uncached items. If Redis is unavailable, `degraded` says what is missing.
    """
    items = feed.model.item_cache.find(request.candidate_ids + (request.history or []))
    inputs = RankInputs(feed.model.item_cache, items, len(request.candidate_ids), len(items.ids))
    keys = _user_and_session_keys(worker, feed, request)
    live_bundle = inputs.cache.bundle if feed.settings.learn_live and feed.blend == "mirec" else None
    if live_bundle and (user := LiveUser.from_ids(feed.name, request.user_id, request.session_id)):
        inputs.live_user = user
        keys["live"] = user.key(worker.keys, feed.name)
    viewer = b"" if request.user_id is None else hashed_id(request.user_id)
    if viewer and feed.view_limits:
        keys["views"] = views_key(worker.keys, feed.name, viewer)
    if viewer and inputs.cache.bundle:
        keys["erased"] = erased_at_key(worker.keys, viewer)
    records = await _fetch_from_redis(worker, inputs, items, keys)
    if "erased" in records and inputs.cache.bundle and request.user_id is not None:
        erased_ms = records["erased"]
        if erased_ms is None or int(erased_ms) < inputs.cache.bundle.users.first_page_ms(request.user_id):
            inputs.model_user_id = request.user_id
    if "views" in records:
        with suppress(NewerFormatError):
            inputs.views = ViewRecord(
                viewer, keys["views"], records["views"] or b"", decode_views(records["views"])
            )
    if live_bundle and worker.circuit_breaker.healthy:
        inputs.live = live_inputs(feed, live_bundle, records.get("live"))
    if request.inline_features:
        check = partial(checked_inline_features, request, feed.channels, worker.settings.limits)
        await in_slices(inputs.cache.override(items, request.inline_features, check))
    inputs.user_features = merge_features(records.get("user") or NO_FEATURES_JSON, request.user_features)
    if "session" in records:
        # During an upgrade, a session written by a newer release must be neither misread nor overwritten.
        with suppress(NewerFormatError):
            inputs.session = Session(keys["session"], records["session"], decode_session(records["session"]))
    if "session" in keys and inputs.session is None:
        inputs.degraded.append("session_unavailable")

    history_ids = decode_history(records.get("history"))
    previous_page_ids = inputs.session_pages[-1].ids if inputs.session_pages else []
    if history_ids or previous_page_ids:
        past_items = inputs.cache.find(history_ids + previous_page_ids)
        await _fetch_from_redis(worker, inputs, past_items, {})
        items.extend(past_items)
        inputs.previous_page_start += len(history_ids)
    return inputs


def _user_and_session_keys(worker: WorkerState, feed: FeedState, request: ParsedRequest) -> dict[str, str]:
    """The Redis keys to read, under the names "user", "history" and "session"."""
    keys = {}
    if request.user_id is not None:
        keys["user"] = user_key(worker.keys, request.user_id)
        if request.history is None:
            keys["history"] = history_key(worker.keys, request.user_id)
    if request.session_id is not None:
        keys["session"] = session_key(worker.keys, feed.name, request.session_id)
    return keys


async def _fetch_from_redis(
    worker: WorkerState, inputs: RankInputs, items: ItemBatch, keys: dict[str, str]
) -> dict[str, bytes | None]:
    """In one round trip, fill in the features of the uncached `items` and read `keys`.

    Return the values under the same names as in `keys`. If Redis is unavailable, the result is empty and the
    uncached items get no features.
    """
    missing_ids = list({items.ids[index] for index in items.missing})
    if not missing_ids and not keys:
        return {}

    def send() -> Awaitable[list[bytes | None]]:
        if missing_ids:
            return worker.item_loader.fetch(
                worker.ranking_redis, inputs.cache, missing_ids, list(keys.values())
            )
        return mget(worker.ranking_redis, list(keys.values()))

    try:
        values = await worker.circuit_breaker.call(
            send, extra_seconds=len(missing_ids) * _EXTRA_SECONDS_PER_ITEM
        )
    except RedisUnavailableError:
        values = []
        if (missing_ids or "user" in keys) and "features_unavailable" not in inputs.degraded:
            inputs.degraded.append("features_unavailable")
    fetched = dict(zip(missing_ids, values, strict=False))
    for index in items.missing:
        items.features[index] = fetched.get(items.ids[index]) or NO_FEATURES_JSON
    return dict(zip(keys, values[len(missing_ids) :], strict=False))
