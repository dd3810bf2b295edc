"""The columns of a log that the user named, and the conditions that labels may put on them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ingest.readers.names import normalise_name
from ingest.readers.rows import Table
from mirec.errors import InvalidInputError
from mirec.wire.events import EXPOSURE

_CONDITION = re.compile(r"(.+?)\s*(>=|<=|!=|==|=|>|<)\s*(.*)")


class ColumnTest(NamedTuple):
    """A column's name, and what its cells are compared with, as in `rating>=4`. `operator` may be empty."""

    column: str
    operator: str = ""
    operand: str = ""


def parse_test(text: str, table: Table | None = None) -> ColumnTest:
    """Parse `COL` or `COL>=4`. If `table` has a column with the whole text as its name, that is meant."""
    match = _CONDITION.fullmatch(text)
    if match is None or (table and table.find(text) is not None):
        return ColumnTest(text)
    return ColumnTest(match[1], "=" if match[2] == "==" else match[2], match[3])


@dataclass(frozen=True)
class LogColumns:
    """The name of the log's column for each role.

    No other column is read. `labels` maps each action to its column, which may come with a condition.
    """

    user: str | None
    item: str
    time: str | None
    channel: str | None
    labels: Mapping[str, str]
    request: str | None = None
    position: str | None = None
    seen: str | None = None
    score: str | None = None
    context: Sequence[str] = ()
    item_features: Sequence[str] = ()
    # The column of event types, as COL, or as COL=TYPE with the type that means shown.
    event: str | None = None
    # The column that lists the items shown with the row's own.
    impressions: str | None = None
    history: str | None = None

    def __post_init__(self) -> None:
        if EXPOSURE in self.labels:
            raise InvalidInputError(
                "an exposure is not an action; name its column with --seen", field="--label"
            )
        outcomes = {normalise_name(column) for column in self.outcome_columns()}
        for column in (*self.context, *self.item_features, self.channel, self.score, self.history):
            if column and normalise_name(column) in outcomes:
                raise InvalidInputError(
                    f"{column!r} is an outcome, so the model cannot have it as an input too"
                )

    def outcome_columns(self) -> list[str]:
        """Return the names of the columns that say what happened after the page was shown."""
        given = [text for text in (*self.labels.values(), self.seen, self.event) if text]
        return [*given, *(parse_test(text).column for text in given)]

    def expected_names(self) -> list[str]:
        """Return the names by which the log's header is recognised."""
        return [*filter(None, (self.user, self.item, self.time)), *self.outcome_columns()]

    def by_flag(self) -> list[tuple[str, str]]:
        """Return each flag that is given, with its column and any condition on it."""
        roles = "user item time channel request position seen score event impressions history"
        return [
            *((f"--{role}", column) for role in roles.split() if (column := getattr(self, role))),
            *(("--label", label) for label in self.labels.values()),
            *(("--context", column) for column in self.context),
            *(("--item-feature", column) for column in self.item_features),
        ]

    def is_used(self, column: str) -> bool:
        """Return whether a flag names `column`, or a field that may be nested in it."""
        named = (
            normalise_name(name) for _, text in self.by_flag() for name in (text, parse_test(text).column)
        )
        return column == "features" or any(
            f"{name}.".startswith(f"{normalise_name(column)}.") for name in named
        )
