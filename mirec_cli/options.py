"""Options that several commands share."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ingest.readers.options import ReadOptions

Config = Annotated[Path, typer.Option("--config", envvar="MIREC_CONFIG", help="The settings file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Url = Annotated[str, typer.Option("--url", envvar="MIREC_URL", help="Address of a running mirec.")]
Key = Annotated[
    str | None, typer.Option("--key", envvar="MIREC_KEY", help="Access key, if the server has any.")
]


if TYPE_CHECKING:
    from ingest.readers.summary import Summary


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


Encoding = Annotated[str | None, _option("--encoding", "NAME", "Of files that are not Unicode: cp1251.")]
Delimiter = Annotated[str | None, _option("--delimiter", "SIGN", "Between cells: one character, or tab.")]
Decimal = Annotated[Literal["point", "comma"] | None, _option("--decimal", "point|comma", "Settles 1.234.")]
Dates = Annotated[
    Literal["day-first", "month-first"] | None,
    _option("--dates", "day-first|month-first", "Settles 03/04/2026."),
]
TimeFormat = Annotated[
    str | None, _option("--time-format", "FORMAT", "A strptime pattern, or seconds, milliseconds and so on.")
]
Timezone = Annotated[str | None, _option("--timezone", "ZONE", "Of times that name none; default UTC.")]
Lists = Annotated[list[str] | None, _option("--list", "COL", "A feature to split at | or ; or commas.")]
KeepNames = Annotated[bool, typer.Option("--keep-names", help="Name features exactly as their columns.")]
SkipBadRows = Annotated[
    bool, typer.Option("--skip-bad-rows", help="Drop and count rows that cannot be read.")
]
ItemId = Annotated[str | None, _option("--item-id", "COL", "The id column of the items file.")]
UserId = Annotated[str | None, _option("--user-id", "COL", "The id column of the users file.")]


def read_options(context: typer.Context) -> ReadOptions:
    """From those of the command's parameters that are named like its fields."""
    given = (field.name for field in dataclasses.fields(ReadOptions) if context.params.get(field.name))
    return ReadOptions(**{name: context.params[name] for name in given})


def print_summary(summary: "Summary", conclusion: str, *, as_json: bool) -> None:
    from mirec_cli.output.tables import print_json, print_lines

    if as_json:
        print_json(summary)
    else:
        print_lines([*summary.lines(), conclusion])
