"""The options with which a user resolves what is ambiguous in a file."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ingest.readers.names import normalise_name, separator_named
from mirec.errors import InvalidInputError


@dataclass(frozen=True)
class ReadOptions:
    """How to read input files. None means inferred from each file, or UTC for `timezone`."""

    encoding: str | None = None
    delimiter: str | None = None
    # Decimal separator, for ambiguous numbers such as 1.234.
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    time_format: str | None = None
    timezone: str | None = None
    # The columns to read as lists, each as COL or COL=SEPARATOR.
    lists: tuple[str, ...] = ()
    # The names of files' columns, each as NAME,NAME,... or FILE=NAME,NAME,...
    columns: tuple[str, ...] = ()
    # The columns of side files that give no feature.
    ignored: tuple[str, ...] = ()
    # The columns whose cells stay as they are written, even if they look like numbers.
    texts: tuple[str, ...] = ()
    skip_bad_rows: bool = False

    def __post_init__(self) -> None:
        try:
            b"a".decode(self.encoding or "utf-8", "ignore")
        except LookupError:
            raise InvalidInputError(f"unknown encoding {self.encoding!r}", field="--encoding") from None

    def is_text(self, column: str) -> bool:
        return normalise_name(column) in map(normalise_name, self.texts)

    def list_separator(self, column: str) -> str | None:
        """Return a list column's separator, "" if that is to be inferred, or None if it is not a list."""
        for given in reversed(self.lists):
            name, _, separator = given.partition("=")
            if normalise_name(given) == normalise_name(column):
                return ""
            if separator and normalise_name(name) == normalise_name(column):
                return separator_named(separator)
        return None

    def column_names(self, path: Path, *, is_main: bool) -> list[str]:
        """Return the names given to the columns of `path`. Names without a FILE are for the main files."""
        by_file = {file: names for file, _, names in (given.rpartition("=") for given in self.columns)}
        default = by_file.get("") if is_main else None
        names = next((names for file, names in by_file.items() if _names_file(file, path)), default)
        return [name.strip() for name in names.split(",")] if names else []

    def check_files(self, paths: Collection[Path]) -> None:
        """Raise InvalidInputError if `columns` names a file that is not among `paths`."""
        for file in filter(None, (given.rpartition("=")[0] for given in self.columns)):
            if not any(_names_file(file, path) for path in paths):
                raise InvalidInputError(f"{file} is not one of the files to read", field="--columns")


def _names_file(given: str, path: Path) -> bool:
    """Return whether `given` is the name or path of `path`, or of a folder that it is in."""
    return bool(given) and (given == path.name or path.resolve().is_relative_to(Path(given).resolve()))
