"""What a user can say about a file when the file itself leaves room for doubt."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class ReadOptions:
    """None means that it is worked out from each file."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal["point", "comma"] | None = None
    dates: Literal["day-first", "month-first"] | None = None
    time_format: str | None = None
    timezone: str | None = None
    lists: tuple[str, ...] = ()
    keep_names: bool = False
    skip_bad_rows: bool = False
