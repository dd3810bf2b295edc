"""The limits on what a file holds, which keep a damaged one from filling the memory or the disk."""

from collections.abc import Iterable

from mirec.errors import InvalidInputError

# Cells and rows are measured in characters.
MAX_CELL = 1_000_000
MAX_ROW = 4_000_000
MAX_COLUMNS = 5_000
MAX_PAGE_ITEMS = 10_000
# Any file may unpack to `_UNPACKED_BYTES`, and a larger one to `_UNPACKED_RATIO` times its size.
_UNPACKED_BYTES = 256 * 2**20
_UNPACKED_RATIO = 200


def over_limit(where: str, part: str, limit: int, unit: str = "characters") -> InvalidInputError:
    return InvalidInputError(f"{part} is over the limit of {limit:,} {unit}", field=where)


def check_row(cell_sizes: Iterable[int], where: str) -> None:
    """Raise InvalidInputError if a row with cells of these sizes is over a limit."""
    sizes = list(cell_sizes)
    if max(sizes, default=0) > MAX_CELL:
        raise over_limit(where, "a cell", MAX_CELL)
    if sum(sizes) > MAX_ROW:
        raise over_limit(where, "the row", MAX_ROW)


def check_unpacked(unpacked_bytes: int, file_bytes: int, where: str) -> None:
    """Raise InvalidInputError if a file of `file_bytes` may not unpack to `unpacked_bytes`."""
    limit = max(_UNPACKED_BYTES, _UNPACKED_RATIO * file_bytes)
    if unpacked_bytes > limit:
        raise over_limit(where, "what the file unpacks to", limit // 2**20, "MiB")
