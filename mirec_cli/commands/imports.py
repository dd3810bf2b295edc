"""`mirec import` and `mirec load`: people's files into logs and into the feature store."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mirec.errors import InvalidInputError
from mirec.wire.address import DEFAULT_URL
from mirec_cli.options import (
    AsJson,
    Dates,
    Decimal,
    Delimiter,
    Encoding,
    ItemId,
    KeepNames,
    Key,
    Lists,
    SkipBadRows,
    TimeFormat,
    Timezone,
    Url,
    UserId,
    print_summary,
    read_options,
)

app = typer.Typer()
importers = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(importers, name="import", help="Turn outside logs into mirec's log format.")


def _column(text: str) -> Any:
    return typer.Option(metavar="COL", help=text, show_default=False)


Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Plain or packed, in any order.")]
Out = Annotated[Path, typer.Option("--out", metavar="LOGS", help="The folder to write.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace logs imported there earlier.")]
Items = Annotated[Path | None, typer.Option("--items", metavar="FILE", help="Items' features, by id.")]
Users = Annotated[Path | None, typer.Option("--users", metavar="FILE", help="Users' features, by id.")]


@importers.command()
def metarank(
    command: typer.Context,
    paths: Files,
    channel: Annotated[str, typer.Option(metavar="FIELD", help="The item field that names its channel.")],
    out: Out,
    overwrite: Overwrite = False,
    encoding: Encoding = None,
    dates: Dates = None,
    time_format: TimeFormat = None,
    timezone: Timezone = None,
    skip_bad_rows: SkipBadRows = False,
    as_json: AsJson = False,
) -> None:
    """Import Metarank's item, user, ranking and interaction events."""
    from ingest.importers.metarank import import_metarank

    summary = import_metarank(paths, channel, out, options=read_options(command), overwrite=overwrite)
    print_summary(summary, f"Wrote {out}", as_json=as_json)


@importers.command()
def table(
    command: typer.Context,
    paths: Files,
    user: Annotated[str, _column("The user's id.")],
    item: Annotated[str, _column("The item's id.")],
    time: Annotated[str, _column("When it was shown.")],
    label: Annotated[
        list[str], typer.Option(metavar="ACTION=COL", help="An outcome, as a yes or no or as an amount.")
    ],
    channel: Annotated[str, _column("The item's channel, in the log or the items file.")],
    out: Out,
    request: Annotated[str | None, _column("Groups rows into pages; without it a row is a page.")] = None,
    position: Annotated[str | None, _column("Orders a page's rows.")] = None,
    seen: Annotated[str | None, _column("Whether the item came into view.")] = None,
    score: Annotated[str | None, _column("The upstream's score.")] = None,
    context: Annotated[list[str] | None, _column("A feature of the request.")] = None,
    item_feature: Annotated[list[str] | None, _column("A feature of the item when it was shown.")] = None,
    items: Items = None,
    users: Users = None,
    item_id: ItemId = None,
    user_id: UserId = None,
    overwrite: Overwrite = False,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    dates: Dates = None,
    time_format: TimeFormat = None,
    timezone: Timezone = None,
    lists: Lists = None,
    keep_names: KeepNames = False,
    skip_bad_rows: SkipBadRows = False,
    as_json: AsJson = False,
) -> None:
    """Import CSV, TSV, JSON Lines or Parquet with a row for each item shown."""
    from ingest.importers.log_rows import LogColumns
    from ingest.importers.side_files import side_files
    from ingest.importers.table import import_table

    optional = request, position, seen, score, context or (), item_feature or ()
    columns = LogColumns(user, item, time, channel, _labels(label), *optional)
    sides, options = side_files(items, item_id, users, user_id), read_options(command)
    summary = import_table(paths, columns, out, side_files=sides, options=options, overwrite=overwrite)
    print_summary(summary, f"Wrote {out}", as_json=as_json)


def _labels(flags: list[str]) -> dict[str, str]:
    labels: dict[str, str] = {}
    for flag in flags:
        action, _, column = (part.strip() for part in flag.partition("="))
        if not action or not column:
            raise InvalidInputError(f"expected ACTION=COL, such as click={flag.strip('=')}", field="--label")
        if labels.setdefault(action, column) != column:
            raise InvalidInputError(f"{action} is given twice", field="--label")
    return labels


@app.command()
def load(
    command: typer.Context,
    items: Items = None,
    users: Users = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    item_id: ItemId = None,
    user_id: UserId = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    lists: Lists = None,
    keep_names: KeepNames = False,
    skip_bad_rows: SkipBadRows = False,
    as_json: AsJson = False,
) -> None:
    """Load the feature store from CSV, TSV, JSON or Parquet, read exactly as on import."""
    from ingest.importers.load_features import load_features
    from ingest.importers.side_files import side_files
    from mirec import Client

    if items is None and users is None:
        raise InvalidInputError("name a file with --items or --users")
    sides = side_files(items, item_id, users, user_id)
    with Client(url, key) as client:
        summary = load_features(client, sides, read_options(command))
    conclusion = f"Stored {summary.items:,} items and {summary.users:,} users"
    print_summary(summary, conclusion, as_json=as_json)
