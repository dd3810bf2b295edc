"""Holds an import on disk until all of it is read, so that rows may come in any order and number."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Literal, NamedTuple

import msgspec

from mirec.errors import MirecError

Kind = Literal["item", "user"]
ALWAYS = -1

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -65536;
CREATE TABLE features (kind, id, time_ms, json, PRIMARY KEY (kind, id, time_ms));
CREATE TABLE pages (key PRIMARY KEY, request_id, time_ms, user_id, session_id, context) WITHOUT ROWID;
CREATE TABLE slots (key, item_id, position, time_ms, channel, score, seen, features,
                    PRIMARY KEY (key, item_id)) WITHOUT ROWID;
CREATE TABLE actions (key, item_id, type, value, time_ms, user_id,
                      PRIMARY KEY (key, item_id, type)) WITHOUT ROWID;
"""
# SQLite's min and max give null if either side is.
_LEAST = "{0} = coalesce(min({0}, excluded.{0}), {0}, excluded.{0})"
_MOST = "{0} = coalesce(max({0}, excluded.{0}), {0}, excluded.{0})"
# Repeats are merged by rules that ignore order, so that shuffled rows give the same pages.
_ADD_PAGE = """INSERT INTO pages VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
    SET time_ms = excluded.time_ms, context = excluded.context
    WHERE (excluded.time_ms, -length(excluded.context), excluded.context)
        < (time_ms, -length(context), context)"""
_MERGE_SLOT = "INSERT INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET " + ", ".join(
    [
        *map(_LEAST.format, ("position", "time_ms", "channel")),
        *map(_MOST.format, ("score", "seen", "features")),
    ]
)
_ADD_ACTION = "INSERT INTO actions VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET " + ", ".join(
    [_MOST.format("value"), _LEAST.format("time_ms")]
)

encode_features = msgspec.json.Encoder(order="sorted").encode


class StagedPage(NamedTuple):
    key: str
    request_id: str
    time_ms: int
    user_id: str | None
    session_id: str | None
    context: bytes


class StagedSlot(NamedTuple):
    key: str
    item_id: str
    position: float | None
    time_ms: int
    channel: str | None = None
    score: float | None = None
    seen: bool | None = None
    # Those that the log gives for this showing alone. They override the item's own.
    features: bytes | None = None


class StagedAction(NamedTuple):
    key: str
    item_id: str
    type: str
    value: float | None
    time_ms: int
    user_id: str | None


class Stage:
    def __init__(self, database: sqlite3.Connection) -> None:
        self.execute = database.execute

    def count(self, query: str) -> int:
        return int(self.execute(f"SELECT count(*) FROM ({query})").fetchone()[0])

    def describe(
        self, kind: Kind, record_id: str, features: dict[str, Any], time_ms: int = ALWAYS
    ) -> bool | None:
        """None if new. Otherwise merges into what was given for that time, and says whether that changed."""
        identity = (kind, record_id, time_ms)
        text = encode_features(features)
        if self.execute("INSERT OR IGNORE INTO features VALUES (?, ?, ?, ?)", (*identity, text)).rowcount:
            return None
        where = "WHERE (kind, id, time_ms) = (?, ?, ?)"
        (earlier,) = self.execute(f"SELECT json FROM features {where}", identity).fetchone()
        merged = encode_features(msgspec.json.decode(earlier) | features)
        self.execute(f"UPDATE features SET json = ? {where}", (merged, *identity))
        return bool(merged != earlier)

    def described(self, kind: Kind) -> Iterator[tuple[str, bytes]]:
        return self.execute("SELECT id, json FROM features WHERE kind = ? ORDER BY id", (kind,))

    def has_page(self, key: str) -> bool:
        return self.execute("SELECT 1 FROM pages WHERE key = ?", (key,)).fetchone() is not None

    def add_page(self, page: StagedPage) -> None:
        self.execute(_ADD_PAGE, page)

    def add_slot(self, slot: StagedSlot) -> bool:
        """False for a repeat."""
        if self.execute("INSERT OR IGNORE INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?)", slot).rowcount:
            return True
        self.execute(_MERGE_SLOT, slot)
        return False

    def add_action(self, action: StagedAction) -> bool:
        """False for a repeat, of which the largest value stands."""
        if self.execute("INSERT OR IGNORE INTO actions VALUES (?, ?, ?, ?, ?, ?)", action).rowcount:
            return True
        self.execute(_ADD_ACTION, action)
        return False


@contextmanager
def open_stage() -> Iterator[Stage]:
    # With no name, SQLite keeps the database in a temporary file that goes when the process does.
    with closing(sqlite3.connect("")) as database:
        database.executescript(_SCHEMA)
        try:
            yield Stage(database)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")):
                raise MirecError(f"cannot write temporary data: {error}; point TMPDIR at more room") from None
            raise
