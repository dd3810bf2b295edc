"""Options that several commands share."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from ingest.readers.options import ReadOptions

Config = Annotated[Path, typer.Option("--config", envvar="MIREC_CONFIG", help="The settings file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Url = Annotated[str, typer.Option("--url", envvar="MIREC_URL", help="Address of a running mirec.")]
Key = Annotated[
    str | None, typer.Option("--key", envvar="MIREC_KEY", help="Access key, if the server requires one.")
]


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


# The rest are for the commands that read users' files.
Encoding = Annotated[
    str | None,
    _option("--encoding", "NAME", "Character encoding of files that are not Unicode, such as cp1251."),
]
Delimiter = Annotated[
    str | None,
    _option(
        "--delimiter", "SIGN", "Separator between cells: signs such as ; or ::, or the word tab or space."
    ),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    _option(
        "--decimal", "point|comma", "Decimal separator, for ambiguous numbers such as 1.234: point or comma."
    ),
]
Dates = Annotated[
    Literal["day-first", "month-first"] | None,
    _option(
        "--dates",
        "day-first|month-first",
        "Order of ambiguous dates such as 03/04/2026: day-first or month-first.",
    ),
]
TimeFormat = Annotated[
    str | None,
    _option(
        "--time-format",
        "FORMAT",
        "Format of times: a strptime pattern, or an epoch unit such as seconds or milliseconds.",
    ),
]
Timezone = Annotated[
    str | None, _option("--timezone", "ZONE", "Time zone of times that do not name one; default UTC.")
]
Lists = Annotated[
    list[str] | None,
    _option(
        "--list",
        "COL[=SIGN]",
        "A column of lists, split at | or ; or commas, or at SIGN. In the item column, each list is a page. "
        "May be repeated.",
    ),
]
Columns = Annotated[
    list[str] | None,
    _option(
        "--columns",
        "[FILE=]NAMES",
        "Names for the columns of a file with no header, in order and with commas between. Without FILE they "
        "are for the logs, or for the files to load. May be repeated.",
    ),
]
Ignored = Annotated[
    list[str] | None,
    _option("--ignore", "COL", "A column of the items or users file to leave out. May be repeated."),
]
Texts = Annotated[
    list[str] | None,
    _option(
        "--text", "COL", "A column to keep as text, though it looks like numbers or lists. May be repeated."
    ),
]
KeepNames = Annotated[
    bool, typer.Option("--keep-names", help="Has no effect: features are always named as their columns are.")
]
SkipBadRows = Annotated[
    bool,
    typer.Option("--skip-bad-rows", help="Drop and count rows that cannot be read, instead of stopping."),
]
ItemId = Annotated[str | None, _option("--item-id", "COL", "The id column of the items file.")]
UserId = Annotated[str | None, _option("--user-id", "COL", "The id column of the users file.")]


def read_options(context: typer.Context) -> ReadOptions:
    """Build ReadOptions from the command's parameters that have the same names as its fields."""
    given = (field.name for field in dataclasses.fields(ReadOptions) if context.params.get(field.name))
    return ReadOptions(**{name: context.params[name] for name in given})
