"""Stages the rows of a log as pages, slots and actions."""

import hashlib
from collections import Counter
from collections.abc import Iterator

from ingest.importers.event_types import EventTypes
from ingest.importers.feature_history import channel_name
from ingest.importers.labels import LabelValue
from ingest.importers.log_columns import LogColumns
from ingest.importers.row_reader import RowReader, Values
from ingest.importers.staging import (
    Stage,
    StagedAction,
    StagedPage,
    StagedSlot,
    UnmatchedAction,
    encode_features,
    page_key,
)
from ingest.readers.bad_rows import BadRows
from ingest.readers.summary import FileSummary

# The rows of a log with no times are dated a second apart from the start of 2000.
UNDATED_START_MS = 946_684_800_000
_UNDATED_STEP_MS = 1000
# An action's name, its value, and its time if that is not the row's.
_Action = tuple[str, float | None, int | None]


class LogStager:
    """Adds the rows of one import's files to its stage."""

    def __init__(self, stage: Stage, columns: LogColumns) -> None:
        self._stage = stage
        self._columns = columns
        self._rows_before = 0
        # The actions on rows that lack an item, a time or a request.
        self.dropped_actions: Counter[str] = Counter()

    def add_log(self, reader: RowReader, bad_rows: BadRows) -> None:
        """Stage a file of items shown, among which there may be events of other types."""
        summary = bad_rows.summary
        types = reader.event_types
        needs_time = self._columns.time is not None
        for line, values in reader.rows():
            roles = values["role"]
            # The summary counts the file's own rows, so the items of a page that is one row share a number.
            number = self._rows_before + summary.rows - 1
            if not needs_time:
                roles["time"] = UNDATED_START_MS + number * _UNDATED_STEP_MS
            if types and "item" not in roles and roles.get("event") not in types.shown:
                self._drop_event(line, values, types, summary)
            elif "item" not in roles or "time" not in roles:
                self._drop(line, "time" if "item" in roles else "item", _actions(values, types), bad_rows)
            elif types and not self._is_shown(values, types):
                self._add_unmatched(line, values, _actions(values, types), summary)
            elif self._columns.request and "request" not in roles and "digest" not in roles:
                self._drop(line, "request", _actions(values, types), bad_rows)
            elif not self._add_shown(values, types, number):
                summary.drop("repeated", line)
        self._rows_before += summary.rows

    def add_actions(self, reader: RowReader, action: str | None, bad_rows: BadRows) -> None:
        """Stage a file in which every row is `action`, or if that is None, an action of the row's type."""
        types = reader.event_types
        for line, values in reader.rows():
            actions = _actions(values, types) if types else _with_own_action(values["label"], action)
            if "item" in values["role"] or "request" in values["role"]:
                self._add_unmatched(line, values, actions, bad_rows.summary)
            elif types:
                self._drop_event(line, values, types, bad_rows.summary)
            else:
                self._drop(line, "item", actions, bad_rows)

    def _drop(self, line: int, missing: str, actions: Iterator[_Action], bad_rows: BadRows) -> None:
        bad_rows.drop(f"with no {missing}", line)
        self.dropped_actions.update(action for action, _, _ in actions)

    def _drop_event(self, line: int, values: Values, types: EventTypes, summary: FileSummary) -> None:
        """Drop an event with no item. That loses nothing if it is of a type such as a search or a login."""
        summary.drop("with no item", line)
        wanted = {"click", *self._columns.labels}
        self.dropped_actions.update(action for action, _, _ in _actions(values, types) if action in wanted)

    def _is_shown(self, values: Values, types: EventTypes) -> bool:
        """Return whether an event's row shows its item. In a log of actions alone, every row does."""
        if self._columns.impressions:
            return "digest" in values["role"] or values["role"].get("event") in types.shown
        return not types.shown or values["role"].get("event") in types.shown

    def _add_shown(self, values: Values, types: EventTypes | None, row_number: int) -> bool:
        """Stage one row's page, slot and actions. Return False if that adds nothing to its page."""
        stage = self._stage
        roles = values["role"]
        context = encode_features(values["context"])
        user = roles.get("user")
        item = roles["item"]
        time_ms = roles["time"]
        # With no column of users, equal rows are different visitors and must not be merged.
        visitor = user if self._columns.user else str(row_number)
        request = roles.get("request") or _row_id(visitor, roles.get("digest") or item, time_ms, context)
        key = page_key(request, user)
        stage.add_page(StagedPage(key, request, time_ms, user, None, context))
        if "history" in roles:
            stage.add_history("page", key, roles["history"])
        is_new_event = False
        for action, value, acted_ms in _actions(values, types):
            is_new = stage.add_action(StagedAction(key, item, action, value, acted_ms or time_ms, user))
            is_new_event |= is_new and types is not None
        seen = roles.get("seen", 0) > 0 if self._columns.seen else None
        inline = encode_features(values["inline"]) if values["inline"] else None
        channel = channel_name(roles.get("channel"))
        slot = StagedSlot(
            key, item, roles.get("position"), time_ms, channel, roles.get("score"), seen, inline
        )
        return stage.add_slot(slot) or is_new_event

    def _add_unmatched(
        self, line: int, values: Values, actions: Iterator[_Action], summary: FileSummary
    ) -> None:
        roles = values["role"]
        staged = [
            UnmatchedAction(
                roles.get("request"), roles.get("user"), roles.get("item"), action, value, roles.get("time")
            )
            for action, value, _ in actions
        ]
        if not staged:
            summary.drop("with no action", line)
        for action in staged:
            self._stage.add_unmatched(action)


def _actions(values: Values, types: EventTypes | None) -> Iterator[_Action]:
    """Yield a row's actions. A label that is named after a type of event applies only to those events."""
    labels: dict[str, LabelValue] = values["label"]
    if types is None:
        return _with_own_action(labels, None)
    own = types.actions.get(values["role"].get("event", ""))
    applicable = {
        name: each for name, each in labels.items() if name == own or name not in types.actions.values()
    }
    return _with_own_action(applicable, own)


def _with_own_action(labels: dict[str, LabelValue], own: str | None) -> Iterator[_Action]:
    """Yield the labels that say yes, and the action that the row itself is unless its label says no."""
    for action, (amount, time_ms) in labels.items():
        if amount > 0:
            yield action, float(amount), time_ms
    if own and own not in labels:
        yield own, None, None


def _row_id(user: str | None, content: str, time_ms: int, context: bytes) -> str:
    """Derive a request id from a row's content, so that duplicates in any file get the same id."""
    digest = hashlib.blake2b(f"{user}\x1f{content}\x1f".encode() + context, digest_size=8)
    return f"{time_ms}-{digest.hexdigest()}"
