"""Finds the data files in a folder, and the columns that a partitioned folder keeps in its paths."""

from collections.abc import Collection
from pathlib import Path
from urllib.parse import unquote

from mirec.errors import InvalidInputError
from mirec.logs.folder import MANIFEST

# The folder name that Hive and Spark give to a partition whose value is null.
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def data_files(path: Path, excluded: Collection[Path] = ()) -> list[Path]:
    """Return `path` if it is not a folder, and otherwise the files at any depth in it, in order of name.

    It passes over `excluded` files and folders, empty files, and names that start with `_` or `.`, which is
    how Spark and Hadoop mark what is not data.
    """
    if not path.is_dir():
        return [path]
    if (path / "_delta_log").is_dir():
        raise InvalidInputError(f"{path} is a Delta table, whose files include deleted rows; export it first")
    if (path / MANIFEST).is_file():
        raise InvalidInputError(f"{path} already holds mirec's logs, which need no import")
    skipped = [other.resolve() for other in excluded if other.resolve() != path.resolve()]
    files = [
        file
        for file in sorted(path.rglob("*"))
        if file.is_file()
        and file.stat().st_size
        and not any(part.startswith(("_", ".")) and "=" not in part for part in file.relative_to(path).parts)
        and not any(map(file.resolve().is_relative_to, skipped))
    ]
    if not files:
        raise InvalidInputError(f"{path} is a folder with no data files")
    return files


def partition_values(file: Path) -> dict[str, str | None]:
    """Return the columns that the folders of a path name, such as `kind` in `kind=video/part-0.parquet`."""
    pairs = (part.partition("=") for part in file.parent.parts)
    return {
        unquote(name): None if value == _NULL_PARTITION else unquote(value)
        for name, equals, value in pairs
        if name and equals
    }
