"""Stages an import in a temporary SQLite database, so that rows may come in any order and exceed memory."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import groupby
from operator import itemgetter
from typing import Any, Literal, NamedTuple

import msgspec

from mirec.errors import MirecError

Kind = Literal["item", "user"]
# The time of features that have none, such as a side file's. It sorts before every real time.
_UNDATED_MS = -1

_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA cache_size = -65536;
CREATE TABLE features (kind, id, time_ms, json, PRIMARY KEY (kind, id, time_ms));
CREATE TABLE pages (key PRIMARY KEY, request_id, time_ms, user_id, session_id, context) WITHOUT ROWID;
CREATE TABLE slots (key, item_id, position, time_ms, channel, score, seen, features,
                    PRIMARY KEY (key, item_id)) WITHOUT ROWID;
CREATE TABLE actions (key, item_id, type, value, time_ms, user_id,
                      PRIMARY KEY (key, item_id, type)) WITHOUT ROWID;
CREATE TABLE unmatched (request_id, user_id, item_id, type, value, time_ms);
CREATE TABLE histories (owner, id, json, PRIMARY KEY (owner, id));
"""
# SQLite's min and max return null if either argument is null, hence the coalesce.
_KEEP_MIN = "{0} = coalesce(min({0}, excluded.{0}), {0}, excluded.{0})"
_KEEP_MAX = "{0} = coalesce(max({0}, excluded.{0}), {0}, excluded.{0})"
# Duplicates are merged by rules that do not depend on order, so shuffled rows give the same pages.
_ADD_PAGE = """INSERT INTO pages VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE
    SET time_ms = excluded.time_ms, context = excluded.context
    WHERE (excluded.time_ms, -length(excluded.context), excluded.context)
        < (time_ms, -length(context), context)"""
_MERGE_SLOT = "INSERT INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET " + ", ".join(
    [
        *map(_KEEP_MIN.format, ("position", "time_ms", "channel")),
        *map(_KEEP_MAX.format, ("score", "seen", "features")),
    ]
)
_MERGE_ACTION = "INSERT INTO actions VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET " + ", ".join(
    [_KEEP_MAX.format("value"), _KEEP_MIN.format("time_ms")]
)

encode_features = msgspec.json.Encoder(order="sorted").encode


def page_key(request_id: str, user_id: str | None) -> str:
    """Return the key of a table's page. It includes the user, since some logs number requests per user."""
    return f"{request_id}\x1f{user_id or ''}"


def unshown_key(user_id: str | None, time_ms: int | None) -> str:
    """Return a key for an action that has no page, which keeps it distinct from others."""
    return f"\x1f{user_id}\x1f{time_ms}"


class StagedPage(NamedTuple):
    """A row of the `pages` table. `key` identifies the page, and its slots and actions refer to it."""

    key: str
    request_id: str
    time_ms: int
    user_id: str | None
    session_id: str | None
    context: bytes


class StagedSlot(NamedTuple):
    """A row of the `slots` table: one item shown on the page `key`."""

    key: str
    item_id: str
    position: float | None
    time_ms: int
    channel: str | None = None
    score: float | None = None
    seen: bool | None = None
    # Item features that the log gives for this slot only. They override the item's own.
    features: bytes | None = None


class StagedAction(NamedTuple):
    """A row of the `actions` table: an action on, or exposure of, an item of the page `key`."""

    key: str
    item_id: str
    type: str
    value: float | None
    time_ms: int
    user_id: str | None


class UnmatchedAction(NamedTuple):
    """A row of the `unmatched` table: an action whose page is looked for once all pages are staged."""

    request_id: str | None
    user_id: str | None
    item_id: str | None
    type: str
    value: float | None
    time_ms: int | None


class Stage:
    """The staging database of one import: its features, pages, slots and actions."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.execute = database.execute

    def count(self, query: str, *values: object) -> int:
        """Return the number of rows that `query` selects."""
        return int(self.execute(f"SELECT count(*) FROM ({query})", values).fetchone()[0])

    def add_features(
        self, kind: Kind, record_id: str, features: dict[str, Any], time_ms: int = _UNDATED_MS
    ) -> bool | None:
        """Store an item's or user's features at `time_ms`, merging them into any stored for that time.

        Return None if there were none, and otherwise whether the merge changed them.
        """
        identity = (kind, record_id, time_ms)
        text = encode_features(features)
        if self.execute("INSERT OR IGNORE INTO features VALUES (?, ?, ?, ?)", (*identity, text)).rowcount:
            return None
        where = "WHERE (kind, id, time_ms) = (?, ?, ?)"
        (existing,) = self.execute(f"SELECT json FROM features {where}", identity).fetchone()
        merged = encode_features(msgspec.json.decode(existing) | features)
        self.execute(f"UPDATE features SET json = ? {where}", (merged, *identity))
        return bool(merged != existing)

    def latest_features(self, kind: Kind) -> Iterator[tuple[str, dict[str, Any]]]:
        """Yield each staged record of `kind` by id, with its latest features. None removes a feature."""
        rows = self.execute("SELECT id, json FROM features WHERE kind = ? ORDER BY id, time_ms", (kind,))
        for record_id, updates in groupby(rows, itemgetter(0)):
            versions = (msgspec.json.decode(text) for _, text in updates)
            yield record_id, {name: value for version in versions for name, value in version.items()}

    def page(self, key: str) -> StagedPage | None:
        row = self.execute("SELECT * FROM pages WHERE key = ?", (key,)).fetchone()
        return StagedPage(*row) if row else None

    def add_page(self, page: StagedPage) -> None:
        """Add a page. Among duplicates, the earliest is kept, and then the one with the longest context."""
        self.execute(_ADD_PAGE, page)

    def add_slot(self, slot: StagedSlot) -> bool:
        """Add a slot and return True, or merge it into its duplicate and return False."""
        if self.execute("INSERT OR IGNORE INTO slots VALUES (?, ?, ?, ?, ?, ?, ?, ?)", slot).rowcount:
            return True
        self.execute(_MERGE_SLOT, slot)
        return False

    def add_action(self, action: StagedAction) -> bool:
        """Add an action and return True, or merge it into its duplicate and return False.

        A merge keeps the largest value and the earliest time.
        """
        if self.execute("INSERT OR IGNORE INTO actions VALUES (?, ?, ?, ?, ?, ?)", action).rowcount:
            return True
        self.execute(_MERGE_ACTION, action)
        return False

    def add_unmatched(self, action: UnmatchedAction) -> None:
        self.execute("INSERT INTO unmatched VALUES (?, ?, ?, ?, ?, ?)", action)

    def add_history(self, owner: Literal["page", "user"], owner_id: str, item_ids: bytes) -> None:
        """Store the JSON list of items that a file gives as clicked before a page, or before all a user's."""
        self.execute("INSERT OR IGNORE INTO histories VALUES (?, ?, ?)", (owner, owner_id, item_ids))


@contextmanager
def open_stage() -> Iterator[Stage]:
    """Create an empty staging database, which is deleted on exit."""
    # Given an empty name, SQLite uses a temporary file that is gone once the process ends.
    with closing(sqlite3.connect("")) as database:
        database.executescript(_SCHEMA)
        try:
            yield Stage(database)
        except sqlite3.OperationalError as error:
            if error.sqlite_errorname.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")):
                raise MirecError(f"cannot write temporary data: {error}; point TMPDIR at more room") from None
            raise
