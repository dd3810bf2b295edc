"""What an import read, inferred and dropped."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from msgspec import Struct

from ingest.readers.names import normalise_name
from ingest.readers.options import ReadOptions
from mirec.errors import InvalidInputError
from mirec.wire.decoding import clipped

# The most channels or actions that the printed summary lists.
_MAX_LISTED = 40
# After this many files, the printed summary lists only those with something new to say.
_MAX_FILES_LISTED = 10


class BadValueError(ValueError):
    """A value that cannot be read. The code that catches it adds the file, line and column."""

    def __init__(self, value: object, problem: str) -> None:
        super().__init__(f"{clipped(repr(value))} {problem}")


class FileSummary(Struct):
    """What was read, inferred and dropped in one input file."""

    file: str
    format: str = ""
    # That of a text file.
    encoding: str | None = None
    rows: int = 0
    inferred: list[str] = []
    # The kind that each feature column was read as: list, boolean, number, text, history or ignored.
    columns: dict[str, str] = {}
    # For each reason, the number of rows dropped and the line of the first one.
    dropped: dict[str, int] = {}
    first_dropped: dict[str, int] = {}
    notes: list[str] = []
    # The first time that names its zone or is an epoch, under "zoned", and the first other, under "local".
    first_times: dict[str, str] = {}

    def infer(self, note: str) -> None:
        """Record something that was inferred about the file, unless it is already recorded."""
        if note not in self.inferred:
            self.inferred.append(note)

    def note(self, text: str) -> None:
        """Record something that the user should check, unless it is already recorded."""
        if text not in self.notes:
            self.notes.append(text)

    def drop(self, reason: str, line: int) -> None:
        """Count a dropped row. `reason` is printed after the count, as in "3 with no item"."""
        self.dropped[reason] = self.dropped.get(reason, 0) + 1
        self.first_dropped.setdefault(reason, line)

    def where(self, line: int, column: str | None = None) -> str:
        """Format a location in the file for an error message."""
        unit = "row" if self.format == "Parquet" else "line"
        return f"{self.file}, {unit} {line}" + (f", column {column!r}" if column else "")

    def lines(self) -> Iterator[str]:
        yield f"{self.file}: {', '.join(filter(None, (self.format, self.encoding)))}, {self.rows:,} rows"
        yield from (f"  inferred: {note}" for note in self.inferred)
        for kind in dict.fromkeys(self.columns.values()):
            yield f"  {kind}: " + ", ".join(
                name for name, column_kind in self.columns.items() if column_kind == kind
            )
        for reason, count in self.dropped.items():
            yield f"  dropped: {count:,} {reason} (first at line {self.first_dropped[reason]})"
        yield from (f"  note: {note}" for note in self.notes)


class Summary(Struct):
    """The report of a whole import or load. Its field names are the keys of the `--json` output."""

    files: list[FileSummary] = []
    pages: int = 0
    shown: int = 0
    users: int = 0
    items: int = 0
    # The times of the first and last page, in ISO 8601.
    first: str | None = None
    last: str | None = None
    channels: dict[str, int] = {}
    actions: dict[str, int] = {}
    notes: list[str] = []

    def add_file(self, path: Path) -> FileSummary:
        """Add an empty summary for `path`, and return it to be filled in."""
        self.files.append(FileSummary(str(path)))
        return self.files[-1]

    def note(self, count: int, text: str) -> None:
        """Add the note "<count> <text>", unless the count is zero."""
        if count:
            self.notes.append(f"{count:,} {text}")

    def require_columns(self, options: ReadOptions) -> None:
        """Raise InvalidInputError unless each column that `options` names was read as a feature column."""
        read = {normalise_name(column) for file in self.files for column in file.columns}
        for flag, names in (
            ("--list", options.lists),
            ("--text", options.texts),
            ("--ignore", options.ignored),
        ):
            for name in names:
                if read.isdisjoint(map(normalise_name, (name, name.partition("=")[0]))):
                    raise InvalidInputError(f"no feature comes from a column {name!r}", field=flag)

    def lines(self) -> Iterator[str]:
        yield from self._file_lines()
        if self.pages:
            yield f"{self.pages:,} pages from {self.first} to {self.last}"
            yield f"  {self.shown:,} items shown, {self.items:,} distinct, to {self.users:,} users"
            yield f"  channels: {_format_counts(self.channels)}"
            yield f"  actions: {_format_counts(self.actions) or 'none, so there is nothing to learn from'}"
        yield from (f"note: {note}" for note in self.notes)

    def _file_lines(self) -> Iterator[str]:
        said: set[str] = set()
        unlisted = []
        for index, file in enumerate(self.files):
            heading, *details = file.lines()
            if index < _MAX_FILES_LISTED or file.dropped or not said.issuperset(details):
                yield from (heading, *details)
                said.update(details)
            else:
                unlisted.append(file.rows)
        if unlisted:
            yield f"{len(unlisted):,} more files like those: {sum(unlisted):,} rows"


def _format_counts(counts: Mapping[str, int]) -> str:
    listed = [f"{name} {count:,}" for name, count in counts.items()]
    more = f" and {len(listed) - _MAX_LISTED:,} more" if len(listed) > _MAX_LISTED else ""
    return ", ".join(listed[:_MAX_LISTED]) + more
