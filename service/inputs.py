"""Gathers what a page is made from: the user, the session, and every item's features."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import cast

from mirec.errors import NewerFormatError
from mirec.logs.records import NO_FEATURES
from mirec.store.records import decode_history, history_key, user_key
from mirec.store.sessions import SessionPage, decode_session, session_key
from mirec.wire.rank import Degradation
from service.item_cache import Item, ItemCache, overlaid
from service.query import Query
from service.redis_gate import RedisUnavailableError
from service.runtime import FeedRuntime, Runtime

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
    user_features: bytes = b"{}"
    candidates: list[Item] = field(default_factory=list)
    history: list[Item] = field(default_factory=list)
    # The session's previous page.
    earlier: list[Item] = field(default_factory=list)
    session: Session | None = None
    degraded: list[Degradation] = field(default_factory=list)

    @property
    def session_pages(self) -> list[SessionPage]:
        return self.session.pages if self.session else []

    @property
    def earlier_channels(self) -> list[str]:
        return self.session_pages[-1].channels if self.session_pages else []


async def gather_inputs(runtime: Runtime, feed: FeedRuntime, query: Query) -> Inputs:
    """One round trip to Redis at most, and a second only if the stored history names uncached items."""
    inputs = Inputs(feed.cache)
    keys = _state_keys(runtime, feed, query)
    items, state = await _items_and_state(runtime, inputs, query.ids + (query.history or []), keys)
    inputs.candidates = items[: len(query.ids)]
    for index, inline in query.inline_features.items():
        inputs.candidates[index] = inputs.cache.overridden(items[index], inline)
    inputs.user_features = overlaid(state.get("user") or b"{}", query.user_features)
    if "session" in state:
        # During an upgrade, a later release's session must be neither misread nor overwritten.
        with suppress(NewerFormatError):
            inputs.session = Session(keys["session"], state["session"], decode_session(state["session"]))
    if "session" in keys and inputs.session is None:
        inputs.degraded.append("session_unavailable")

    history_ids = decode_history(state.get("history"))
    earlier_ids = inputs.session_pages[-1].ids if inputs.session_pages else []
    remembered, _ = await _items_and_state(runtime, inputs, history_ids + earlier_ids, {})
    inputs.history = items[len(query.ids) :] or remembered[: len(history_ids)]
    inputs.earlier = remembered[len(history_ids) :]
    return inputs


def _state_keys(runtime: Runtime, feed: FeedRuntime, query: Query) -> dict[str, str]:
    keys = {}
    if query.user_id is not None:
        keys["user"] = user_key(runtime.keys, query.user_id)
        if query.history is None:
            keys["history"] = history_key(runtime.keys, query.user_id)
    if query.session_id is not None:
        keys["session"] = session_key(runtime.keys, feed.name, query.session_id)
    return keys


async def _items_and_state(
    runtime: Runtime, inputs: Inputs, ids: Sequence[str], keys: dict[str, str]
) -> tuple[list[Item], dict[str, bytes | None]]:
    """If Redis does not answer, uncached items have no features and the state is empty."""
    found = inputs.cache.find(ids)
    missing = (
        [] if all(found) else list({item_id for item_id, item in zip(ids, found, strict=True) if not item})
    )
    if not missing and not keys:
        return cast(list[Item], found), {}
    try:
        fetched, values = await runtime.gate.call(
            lambda: runtime.items.fetch(runtime.ranking_redis, inputs.cache, missing, list(keys.values())),
            allowance=len(missing) * _SECONDS_PER_KEY,
        )
        state = dict(zip(keys, values, strict=True))
    except RedisUnavailableError:
        fetched, state = [Item(item_id, NO_FEATURES) for item_id in missing], {}
        if (missing or "user" in keys) and "features_unavailable" not in inputs.degraded:
            inputs.degraded.append("features_unavailable")
    if not missing:
        return cast(list[Item], found), state
    by_id = {item.id: item for item in fetched}
    return [item or by_id[item_id] for item_id, item in zip(ids, found, strict=True)], state
