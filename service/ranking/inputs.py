"""Loads the stored inputs of a rank request: features, history, views, the session and live learning."""

from collections.abc import Awaitable
from dataclasses import dataclass, field

from mirec.live import LiveInputs
from mirec.logs.records import NO_FEATURES_JSON
from mirec.redis.connection import mget
from mirec.redis.keys import hashed_id
from mirec.store.erasures import erased_at_key
from mirec.store.features import user_key
from mirec.store.histories import decode_history, history_key
from mirec.store.live.users import LiveUser
from mirec.store.sessions import SessionPage, session_key
from mirec.store.user_views import views_key
from mirec.wire.rank import Degradation
from service.config import FeedConfig
from service.http.time_slices import in_slices
from service.items.cache import ItemBatch, ItemCache, merge_features
from service.live_learning import live_inputs
from service.model.state import ModelState
from service.ranking.sessions import Session, read_session
from service.ranking.view_limits import ViewRecord, read_views
from service.request.parser import ParsedRequest
from service.resources import FeedResources
from service.state import WorkerState
from service.store.circuit_breaker import RedisUnavailableError

# Added to the Redis deadline for each uncached item that is fetched.
_EXTRA_SECONDS_PER_ITEM = 1e-5


@dataclass(slots=True)
class RankInputs:
    """The features, history and session that were loaded for one rank request."""

    model: ModelState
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


async def load_inputs(
    worker: WorkerState, feed: FeedResources, config: FeedConfig, request: ParsedRequest
) -> RankInputs:
    """Load a request's inputs from the item cache and Redis, and merge in its inline features.

    This takes at most one round trip to Redis, plus a second if the stored history or the session's previous
    page has uncached items. If Redis is unavailable, `degraded` says what is missing.
    """
    model = feed.model(config.arm)
    bundle = model.item_cache.bundle
    items = model.item_cache.find(request.candidate_ids + (request.history or []))
    inputs = RankInputs(model, model.item_cache, items, len(request.candidate_ids), len(items.ids))
    live_bundle = bundle if config.settings.learn_live and config.blend == "mirec" else None
    viewer = b""
    keys = {}
    if request.user_id is not None:
        viewer = hashed_id(request.user_id)
        keys["user"] = user_key(worker.keys, request.user_id)
        if request.history is None:
            keys["history"] = history_key(worker.keys, request.user_id)
        if config.view_limits:
            keys["views"] = views_key(worker.keys, feed.name, viewer)
        if bundle:
            keys["erased"] = erased_at_key(worker.keys, viewer)
    if request.session_id is not None:
        keys["session"] = session_key(worker.keys, feed.name, request.session_id)
    if live_bundle and (user := LiveUser.from_ids(feed.name, request.user_id, request.session_id)):
        inputs.live_user = user
        keys["live"] = user.key(worker.keys, feed.name)

    records = await _fetch_from_redis(worker, inputs, items, keys)
    if "erased" in records and inputs.cache.bundle and request.user_id is not None:
        erased_ms = records["erased"]
        if erased_ms is None or int(erased_ms) < inputs.cache.bundle.users.first_page_ms(request.user_id):
            inputs.model_user_id = request.user_id
    if "views" in records:
        inputs.views = read_views(viewer, keys["views"], records["views"])
    if "session" in records:
        inputs.session = read_session(keys["session"], records["session"])
    if "session" in keys and inputs.session is None:
        inputs.degraded.append("session_unavailable")
    if live_bundle and worker.circuit_breaker.healthy and feed.prices_readable:
        inputs.live = live_inputs(model, live_bundle, config.settings, records.get("live"))
    inputs.user_features = merge_features(records.get("user") or NO_FEATURES_JSON, request.user_features)
    if request.inline_features:
        await in_slices(inputs.cache.override(items, request.inline_features, request.canonical_features))

    history_ids = decode_history(records.get("history"))
    previous_page_ids = inputs.session_pages[-1].ids if inputs.session_pages else []
    if history_ids or previous_page_ids:
        past_items = inputs.cache.find(history_ids + previous_page_ids)
        await _fetch_from_redis(worker, inputs, past_items, {})
        items.extend(past_items)
        inputs.previous_page_start += len(history_ids)
    return inputs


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
