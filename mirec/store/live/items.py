"""Each model's table of items: a stream of increments that every process follows, and a snapshot of it."""

import asyncio
import re
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec import Struct

from mirec.arrays import Floats
from mirec.features.tokens import NO_TOKEN
from mirec.live import ItemEvidence
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script, call
from mirec.redis.streams import Cursor, StreamRead, advance, entry_order
from mirec.store.feed import FeedStore
from mirec.store.live import KEPT_HALF_LIVES, MAX_SECONDS
from mirec.store.live.evidence import evidence_bytes, evidence_in
from mirec.store.live.models import drop_older_tables, table_keys

# While increments come, one of the learners writes a snapshot this often.
_SNAPSHOT_MS = 60_000
# The increments of this long before a snapshot are kept, so that a follower that lags need not load it.
_OVERLAP_MS = 10_000
# The hard cap on the stream's length, reached only if no snapshot can be written.
_MAX_ENTRIES = 5000
_ENTRY_ID = re.compile(r"[0-9]{1,18}-[0-9]{1,18}")

# Appends increments, and extends the life of the table. Returns 1 if the caller is to write a snapshot.
_APPEND = Script("""#!lua
local stream_key = KEYS[1]
local snapshot_key = KEYS[2]
local snapshot_lock_key = KEYS[3]
local increments = ARGV[1]
local max_entries = ARGV[2]
local ttl_ms = ARGV[3]
local snapshot_ms = ARGV[4]

redis.call('XADD', stream_key, 'MAXLEN', '~', max_entries, '*', 'increments', increments)
redis.call('PEXPIRE', stream_key, ttl_ms)
redis.call('PEXPIRE', snapshot_key, ttl_ms)
return redis.call('SET', snapshot_lock_key, 1, 'NX', 'PX', snapshot_ms) and 1 or 0
""")


class _Rows(Struct, array_like=True):
    """An `ItemEvidence`, and how many events it stands for. A snapshot also has its place in the stream."""

    tokens: bytes
    evidence: bytes
    times: bytes
    first_seen: bytes
    events: int
    cursor: Cursor = Cursor()


_ROWS = VersionedCodec("the items' live learning in Redis", _Rows)


class DecodedRows(NamedTuple):
    """A snapshot, or one entry's increments."""

    items: ItemEvidence
    events: int
    cursor: Cursor = Cursor()


class ItemTable:
    """One process's copy of a model's table. `items` is replaced and never changed, so it is safe to keep.

    All copies add the same increments in the same order, so they agree. The adding is done in a thread,
    because a full table takes milliseconds.
    """

    def __init__(self, store: FeedStore, model: str, actions: int, half_life: float) -> None:
        self.items = ItemEvidence.empty(actions)
        # How many events have been learned under this model.
        self.events = 0
        self._store = store
        self._redis = store.redis
        self._model = model
        self._keys = table_keys(store, model)
        self._actions = actions
        self._half_life = half_life
        self._ttl_ms = max(1, round(KEPT_HALF_LIVES * half_life * 1000))
        # None until the table has been loaded.
        self._cursor: Cursor | None = None

    async def refresh(self) -> None:
        """Catch up with Redis. If the stream no longer continues this copy, load the table anew."""
        if self._cursor is not None:
            read, entries = await self._read_after(self._cursor)
            if not (read.rewound or read.lost_entries):
                await self._adopt(self.items, self.events, entries, read.cursor)
                return
        empty = DecodedRows(ItemEvidence.empty(self._actions), 0)
        stored = await call(self._redis, "GET", self._keys.snapshot)
        snapshot = (await asyncio.to_thread(decode_rows, stored, self._actions) if stored else None) or empty
        read, entries = await self._read_after(snapshot.cursor)
        if read.rewound:
            # The snapshot is of a stream that Redis has lost.
            snapshot = empty
            read, entries = await self._read_after(empty.cursor)
        await self._adopt(snapshot.items, snapshot.events, entries, read.cursor)

    async def append(self, increments: ItemEvidence, events: int) -> None:
        """Send increments to every copy, this one included, and write a snapshot if one is due."""
        packed = pack_rows(increments, events, Cursor())
        if await _APPEND(self._redis, self._keys, packed, _MAX_ENTRIES, self._ttl_ms, _SNAPSHOT_MS):
            await self._write_snapshot()
            await drop_older_tables(self._store, self._model, ttl_ms=self._ttl_ms)

    async def _write_snapshot(self) -> None:
        await self.refresh()
        cursor = self._cursor or Cursor()
        packed = await asyncio.to_thread(pack_rows, self.items, self.events, cursor)
        # Not in a script, which would hold Redis up while it copied megabytes.
        await call(self._redis, "SET", self._keys.snapshot, packed, "PX", self._ttl_ms)
        keep_from_ms = max(entry_order(cursor.entry_id)[0] - _OVERLAP_MS, 0)
        await call(self._redis, "XTRIM", self._keys.increments, "MINID", keep_from_ms)

    async def _read_after(self, cursor: Cursor) -> tuple[StreamRead, list[bytes]]:
        """Read to the end of the stream. The result's `lost_entries` and `rewound` cover the whole read."""
        read = StreamRead(cursor)
        entries: list[bytes] = []
        lost_entries = 0

        def consume(fields: list[bytes]) -> bool:
            entries.append(fields[1])
            return False

        while not (read.caught_up or read.rewound):
            read.lost_entries = 0
            await advance(self._redis, self._keys.increments, read, consume)
            lost_entries += read.lost_entries
        read.lost_entries = lost_entries
        return read, entries

    async def _adopt(
        self, items: ItemEvidence, events: int, entries: Sequence[bytes], cursor: Cursor
    ) -> None:
        """Make this copy `items` plus the entries' increments."""
        if entries:
            items, added_events = await asyncio.to_thread(self._sum, items, entries)
            events += added_events
        self.items = items
        self.events = events
        self._cursor = cursor

    def _sum(self, items: ItemEvidence, entries: Sequence[bytes]) -> tuple[ItemEvidence, int]:
        total = items.copy()
        events = 0
        for entry in entries:
            if rows := decode_rows(entry, self._actions):
                total.add(rows.items, self._half_life)
                events += rows.events
        return total, events


def pack_rows(items: ItemEvidence, events: int, cursor: Cursor) -> bytes:
    tokens = np.asarray(items.tokens, "<u4").tobytes()
    times = np.asarray(items.times, "<f8").tobytes()
    first_seen = np.asarray(items.first_seen, "<f8").tobytes()
    return _ROWS.pack(_Rows(tokens, evidence_bytes(items.evidence), times, first_seen, events, cursor))


def decode_rows(packed: bytes, actions: int) -> DecodedRows | None:
    """None if the value is damaged. Raises NewerFormatError."""
    try:
        rows = _ROWS.unpack(packed)
        tokens = np.frombuffer(rows.tokens, "<u4")
        times = np.frombuffer(rows.times, "<f8").reshape(len(tokens))
        first_seen = np.frombuffer(rows.first_seen, "<f8").reshape(len(tokens))
    except (msgspec.DecodeError, ValueError):
        return None
    evidence = evidence_in(rows.evidence, len(tokens), actions)
    if evidence is None or not _ENTRY_ID.fullmatch(rows.cursor.entry_id):
        return None
    is_sorted = tokens[0] == NO_TOKEN and (tokens[1:] > tokens[:-1]).all()
    if not (is_sorted and _are_times(times) and _are_times(first_seen)):
        return None
    return DecodedRows(ItemEvidence(tokens, evidence, times, first_seen), rows.events, rows.cursor)


def _are_times(seconds: Floats) -> bool:
    return bool(np.isfinite(seconds).all() and abs(seconds).max() < MAX_SECONDS)
