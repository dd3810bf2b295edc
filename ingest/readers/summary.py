"""What an import read, inferred and dropped."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from msgspec import Struct

from ingest.readers.names import matching_form
from mirec.errors import InvalidInputError
from mirec.wire.decoding import clipped

_MAX_LISTED = 40


class BadValueError(ValueError):
    """Says what is wrong with a value. Whoever catches it knows where the value stood."""

    def __init__(self, value: object, problem: str) -> None:
        super().__init__(f"{clipped(repr(value))} {problem}")


class FileSummary(Struct):
    file: str
    format: str = ""
    rows: int = 0
    inferred: list[str] = []
    # The kind that each column in use was read as.
    columns: dict[str, str] = {}
    # Rows by the reason, and the line of the first for each.
    dropped: dict[str, int] = {}
    first_dropped: dict[str, int] = {}

    def infer(self, note: str) -> None:
        if note not in self.inferred:
            self.inferred.append(note)

    def drop(self, reason: str, line: int) -> None:
        self.dropped[reason] = self.dropped.get(reason, 0) + 1
        self.first_dropped.setdefault(reason, line)

    def where(self, line: int, column: str | None = None) -> str:
        unit = "row" if self.format == "Parquet" else "line"
        return f"{self.file}, {unit} {line}" + (f", column {column!r}" if column else "")

    def bad_row(self, line: int, column: str | None, problem: object, *, skip: bool) -> None:
        if not skip:
            message = f"{problem}; fix it, or add --skip-bad-rows"
            raise InvalidInputError(message, field=self.where(line, column))
        self.drop(f"with a bad {column!r}" if column else "malformed", line)

    def lines(self) -> Iterator[str]:
        yield f"{self.file}: {self.format}, {self.rows:,} rows"
        yield from (f"  inferred: {note}" for note in self.inferred)
        for kind in dict.fromkeys(self.columns.values()):
            yield f"  {kind}: " + ", ".join(name for name, its in self.columns.items() if its == kind)
        for reason, count in self.dropped.items():
            yield f"  dropped: {count:,} {reason} (first at line {self.first_dropped[reason]})"


class Summary(Struct):
    files: list[FileSummary] = []
    pages: int = 0
    shown: int = 0
    users: int = 0
    items: int = 0
    first: str | None = None
    last: str | None = None
    channels: dict[str, int] = {}
    actions: dict[str, int] = {}
    notes: list[str] = []

    def of(self, path: Path) -> FileSummary:
        self.files.append(FileSummary(str(path)))
        return self.files[-1]

    def note(self, count: int, text: str) -> None:
        if count:
            self.notes.append(f"{count:,} {text}")

    def require_columns(self, names: Iterable[str], flag: str) -> None:
        read = {matching_form(column) for file in self.files for column in file.columns}
        for name in names:
            if matching_form(name) not in read:
                raise InvalidInputError(f"no feature comes from a column {name!r}", field=flag)

    def lines(self) -> Iterator[str]:
        for file in self.files:
            yield from file.lines()
        if self.pages:
            yield f"{self.pages:,} pages from {self.first} to {self.last}"
            yield f"  {self.shown:,} items shown, {self.items:,} distinct, to {self.users:,} users"
            yield f"  channels: {_counts(self.channels)}"
            yield f"  actions: {_counts(self.actions) or 'none, so there is nothing to learn from'}"
        yield from (f"note: {note}" for note in self.notes)


def _counts(counts: Mapping[str, int]) -> str:
    listed = [f"{name} {count:,}" for name, count in counts.items()]
    more = f" and {len(listed) - _MAX_LISTED:,} more" if len(listed) > _MAX_LISTED else ""
    return ", ".join(listed[:_MAX_LISTED]) + more
