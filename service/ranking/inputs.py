"""Gathers what a page is made from: the user, the session, and every item's features."""

from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass, field

from mirec.errors import NewerFormatError
from mirec.logs.records import NO_FEATURES_JSON
from mirec.redis.connection import mget
from mirec.store.features import decode_history, history_key, user_key
from mirec.store.sessions import SessionPage, decode_session, session_key
from mirec.wire.rank import Degradation
from service.items.cache import ItemCache, Items, overlaid
from service.ranking.circuit_breaker import RedisUnavailableError
from service.ranking.request import ParsedRequest
from service.state import FeedState, WorkerState

_SECONDS_PER_KEY = 1e-5


@dataclass(slots=True)
class Session:
    key: str
    stored: bytes | None
    pages: list[SessionPage]


@dataclass(slots=True)
class Inputs:
    # Holds the bundle too, so that a swap in mid-request cannot mix two models' rows.
    cache: ItemCache
    # The candidates, then the user's history, then the session's previous page.
    items: Items
    history_start: int
    earlier_start: int
    user_features: bytes = NO_FEATURES_JSON
    session: Session | None = None
    degraded: list[Degradation] = field(default_factory=list)

    @property
    def history(self) -> slice:
        return slice(self.history_start, self.earlier_start)

    @property
    def earlier(self) -> slice:
        return slice(self.earlier_start, None)

    @property
    def session_pages(self) -> list[SessionPage]:
        return self.session.pages if self.session else []

    @property
    def earlier_channels(self) -> list[str]:
        return self.session_pages[-1].channels if self.session_pages else []


async def gather_inputs(worker: WorkerState, feed: FeedState, query: ParsedRequest) -> Inputs:
    """One round trip to Redis at most, and a second only if the stored history names uncached items."""
    items = feed.cache.find(query.ids + (query.history or []))
    inputs = Inputs(feed.cache, items, len(query.ids), len(items.ids))
    keys = _state_keys(worker, feed, query)
    state = await _fetch_missing_and_state(worker, inputs, items, keys)
    if query.inline_features:
        inputs.cache.override(items, query.inline_features)
    inputs.user_features = overlaid(state.get("user") or NO_FEATURES_JSON, query.user_features)
    if "session" in state:
        # During an upgrade, a later release's session must be neither misread nor overwritten.
        with suppress(NewerFormatError):
            inputs.session = Session(keys["session"], state["session"], decode_session(state["session"]))
    if "session" in keys and inputs.session is None:
        inputs.degraded.append("session_unavailable")

    history_ids = decode_history(state.get("history"))
    earlier_ids = inputs.session_pages[-1].ids if inputs.session_pages else []
    if history_ids or earlier_ids:
        remembered = inputs.cache.find(history_ids + earlier_ids)
        await _fetch_missing_and_state(worker, inputs, remembered, {})
        items.extend(remembered)
        inputs.earlier_start += len(history_ids)
    return inputs


def _state_keys(worker: WorkerState, feed: FeedState, query: ParsedRequest) -> dict[str, str]:
    keys = {}
    if query.user_id is not None:
        keys["user"] = user_key(worker.keys, query.user_id)
        if query.history is None:
            keys["history"] = history_key(worker.keys, query.user_id)
    if query.session_id is not None:
        keys["session"] = session_key(worker.keys, feed.name, query.session_id)
    return keys


async def _fetch_missing_and_state(
    worker: WorkerState, inputs: Inputs, items: Items, keys: dict[str, str]
) -> dict[str, bytes | None]:
    """If Redis does not answer, uncached items have no features and the state is empty."""
    missing = list({items.ids[index] for index in items.missing})
    if not missing and not keys:
        return {}

    def start() -> Awaitable[list[bytes | None]]:
        if missing:
            return worker.items.fetch(worker.ranking_redis, inputs.cache, missing, list(keys.values()))
        return mget(worker.ranking_redis, list(keys.values()))

    try:
        values = await worker.circuit_breaker.call(start, allowance=len(missing) * _SECONDS_PER_KEY)
    except RedisUnavailableError:
        values = []
        if (missing or "user" in keys) and "features_unavailable" not in inputs.degraded:
            inputs.degraded.append("features_unavailable")
    fetched = dict(zip(missing, values, strict=False))
    for index in items.missing:
        items.features[index] = fetched.get(items.ids[index]) or NO_FEATURES_JSON
    return dict(zip(keys, values[len(missing) :], strict=False))
