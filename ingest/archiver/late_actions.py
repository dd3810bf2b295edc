"""Sends on the actions whose pages the search has found: to the controller, and to users' histories."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import msgspec
import polars as pl

from ingest.archiver.joining import SERVED_MS
from ingest.archiver.page_search import DayMatches
from mirec.allocation.receipts import ServedPage, receipts_of
from mirec.errors import MirecError
from mirec.experiments.assignment import Assigner, Assignment
from mirec.logs.records import LoggedPage
from mirec.redis.connection import mget
from mirec.redis.keys import hashed_id
from mirec.settings import Settings
from mirec.store.erasures import erased_at_key
from mirec.store.events import RECEIPTS_CODEC, LateAction, append_late_actions, decode_receipts, remembered_ms
from mirec.store.feed import FeedStore
from mirec.store.histories import add_clicks
from mirec.store.receipts import Marker
from mirec.wire.events import CLICK, EXPOSURE, CheckedEvent

# Redis is given the actions, or asked about the users, of this many events at a time.
_EVENTS_PER_CALL = 1000


class LateActionSender:
    """Takes one feed's events as `LogJoiner.events_of` gives them. Sending them again is safe."""

    def __init__(self, store: FeedStore, settings: Settings) -> None:
        self._store = store
        self._feed = settings.feeds[store.name]
        self._history_ttl = settings.serving.history_ttl

    async def without_erased(self, events: pl.DataFrame) -> pl.DataFrame:
        """Leave out the events of erased users' pages, which the archive may have yet to remove."""
        store = self._store
        erased_ms: dict[str, int] = {}
        for chunk in events.select("page_user_id").drop_nulls().unique().iter_slices(_EVENTS_PER_CALL):
            users = chunk["page_user_id"]
            times = await mget(store.redis, [erased_at_key(store.keys, hashed_id(user)) for user in users])
            erased_ms |= {user: int(time) for user, time in zip(users, times, strict=True) if time}
        erased = pl.col("page_user_id").replace_strict(erased_ms, default=-1, return_dtype=pl.Int64)
        return events.filter(erased < SERVED_MS) if erased_ms else events

    async def send(self, events: pl.DataFrame, found: DayMatches) -> None:
        store = self._store
        actions = list(self._late_actions(events.filter("in_time"), found))
        for start in range(0, len(actions), _EVENTS_PER_CALL):
            await append_late_actions(store, self._feed, actions[start : start + _EVENTS_PER_CALL])
        # A click that names no page joined its user's history when it came.
        for chunk in events.filter(pl.col("request_id") != "", type=CLICK).iter_slices(_EVENTS_PER_CALL):
            clicks = []
            markers = {}
            for row in chunk.with_columns(served_ms=SERVED_MS).iter_rows(named=True):
                page = found.pages.get((row["timestamp_ms"], row["request_id"]))
                if page and (page.used_stored_history or row["names_user"] or row["unverified"]):
                    clicks.append(_event_in(row))
                    markers[page.request_id] = Marker(row["served_ms"], page.user_id)
            await add_clicks(store.redis, store.keys, clicks, markers, ttl=self._history_ttl)

    def _late_actions(self, events: pl.DataFrame, found: DayMatches) -> Iterator[LateAction]:
        """Yield each action that the controller has not joined itself, unless it adds nothing to the logs."""
        # The largest value so far of each type of event, by slot.
        logged: dict[tuple[int, str, str], dict[str, float]] = {}
        for timestamp_ms, request_id, item_id, kind, value in found.outcomes.iter_rows():
            values = logged.setdefault((timestamp_ms, request_id, item_id), {})
            values[kind] = max(value or 0, values.get(kind, 0))
        for row in events.with_columns(served_ms=SERVED_MS).iter_rows(named=True):
            event = _event_in(row)
            values = logged.setdefault((row["timestamp_ms"], event.request_id, event.item_id), {})
            earlier_value, has_outcome = values.get(event.type), bool(values)
            if earlier_value is not None and (event.value or 0) <= earlier_value:
                continue
            values[event.type] = event.value or 0
            page = found.pages.get((row["timestamp_ms"], event.request_id))
            if page is None or event.type == EXPOSURE:
                continue
            receipt = page.receipt or self._rebuilt_receipt(page, row["served_ms"])
            arrived_ms = row["arrived_ms"] if row["request_id"] else None
            # Where every served item counts as seen, the logs have no exposures.
            was_seen = has_outcome or page.shown[0].seen is None
            with suppress(MirecError, msgspec.DecodeError, IndexError):
                served_ms = decode_receipts(receipt).served_ms[0]
                if arrived_ms is None or arrived_ms - served_ms > remembered_ms(self._feed):
                    yield LateAction(event, arrived_ms, receipt, earlier_value, was_seen)

    def _rebuilt_receipt(self, page: LoggedPage, served_ms: int) -> bytes:
        """The receipt of a page that the first releases logged without one. It has no predictions."""
        names = list(dict.fromkeys(slot.channel for slot in page.shown))
        channels = [names.index(slot.channel) for slot in page.shown]
        served = ServedPage(page.request_id, served_ms / 1000, page.shown_ids(), channels, (), earns=True)
        if page.arm and page.experiment and (experiment := self._feed.experiments.get(page.experiment)):
            assigner = Assigner(self._store.name, page.experiment, experiment)
            assigner.coverage = 1
            hashed = assigner.assign(page.user_id, page.session_id, page.request_id)
            served.assignment = Assignment(page.experiment, page.arm, hashed.unit if hashed else None)
        return RECEIPTS_CODEC.pack(receipts_of([served], names, are_seen=page.shown[0].seen is None))


def _event_in(row: dict[str, Any]) -> CheckedEvent:
    """The event as it came, but with its page's request id and no user."""
    return CheckedEvent(
        row["type"],
        row["page_request_id"],
        row["item_id"],
        row["stamped_ms"],
        row["channel"],
        value=row["value"],
        time_is_estimated=row["time_is_estimated"],
        is_unverified=row["unverified"],
        needs_page=row["needs_page"],
        is_undated=row["is_undated"],
    )
