"""The options with which a user resolves what is ambiguous in a file."""

from dataclasses import dataclass
from typing import Literal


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
    # The columns to read as lists.
    lists: tuple[str, ...] = ()
    # Use column names as feature names unchanged.
    keep_names: bool = False
    skip_bad_rows: bool = False
