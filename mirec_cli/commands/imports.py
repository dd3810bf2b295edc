"""`mirec import` and `mirec load`: read users' files into training logs or the feature store."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mirec.errors import InvalidInputError
from mirec.wire.address import DEFAULT_URL
from mirec_cli.options import (
    AsJson,
    Columns,
    Dates,
    Decimal,
    Delimiter,
    Encoding,
    Ignored,
    ItemId,
    KeepNames,
    Key,
    Lists,
    SkipBadRows,
    Texts,
    TimeFormat,
    Timezone,
    Url,
    UserId,
    read_options,
)

if TYPE_CHECKING:
    from ingest.importers.action_files import ActionFile
    from ingest.readers.summary import Summary

app = typer.Typer()
importers = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
app.add_typer(importers, name="import", help="Convert logs from other systems to mirec's log format.")


def _column(text: str) -> Any:
    return typer.Option(metavar="COL", help=text, show_default=False)


Files = Annotated[
    list[Path],
    typer.Argument(metavar="FILE...", help="Files or folders to import, plain or compressed, in any order."),
]
Out = Annotated[Path, typer.Option("--out", metavar="LOGS", help="The folder to write the logs to.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier import in that folder.")]
Items = Annotated[
    Path | None,
    typer.Option("--items", metavar="FILE", help="A file or folder of item features, one item a row."),
]
Users = Annotated[
    Path | None,
    typer.Option("--users", metavar="FILE", help="A file or folder of user features, one user a row."),
]


@importers.command()
def metarank(
    command: typer.Context,
    paths: Files,
    channel: Annotated[str, typer.Option(metavar="FIELD", help="The item field that holds the channel.")],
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
    _print_summary(summary, f"Wrote {out}", as_json=as_json)


@importers.command()
def table(
    command: typer.Context,
    paths: Files,
    item: Annotated[
        str, _column("Column with the item id, or with a page's list of them, such as [1, 2] or N1-0 N2-1.")
    ],
    out: Out,
    user: Annotated[str | None, _column("Column with the user id. Without it, pages are anonymous.")] = None,
    time: Annotated[
        str | None,
        _column("Column with the time at which the item was shown. Without it, the rows' order stands in."),
    ] = None,
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ACTION=COL",
            help="An action and the column with its outcome: yes or no, an amount, a time, or a page's list "
            "of outcomes or ids. It may have a condition, such as 'click=rating>=4' or click=type=tap. "
            "May be repeated.",
        ),
    ] = None,
    channel: Annotated[
        str | None,
        _column("Column with the item's channel, in the log or the items file. Without it, all are other."),
    ] = None,
    event: Annotated[
        str | None,
        typer.Option(
            metavar="COL[=TYPE]",
            help="Column with each row's type of event, and the type that means shown, such as "
            "type=impression. Every other type is an action.",
        ),
    ] = None,
    actions: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ACTION=FILE",
            help="A file with a row for each action, such as click=clicks.csv, matched to the log by request "
            "or by user and item. FILE alone has the --event column. May be repeated.",
        ),
    ] = None,
    impressions: Annotated[
        str | None, _column("Column that lists the items shown with the one that the row acts on.")
    ] = None,
    history: Annotated[
        str | None, _column("Column that lists earlier clicks, oldest first, in the log or the users file.")
    ] = None,
    request: Annotated[
        str | None,
        _column("Column with the request id, which groups rows into pages. Without it, each row is a page."),
    ] = None,
    position: Annotated[str | None, _column("Column with the item's position on its page.")] = None,
    seen: Annotated[str | None, _column("Column that says whether the item came into view.")] = None,
    score: Annotated[
        str | None, _column("Column with the score that the channel service gave the item.")
    ] = None,
    context: Annotated[
        list[str] | None, _column("Column with a feature of the request. May be repeated.")
    ] = None,
    item_feature: Annotated[
        list[str] | None,
        _column("Column with a feature that the item had when it was shown. May be repeated."),
    ] = None,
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
    texts: Texts = None,
    columns: Columns = None,
    ignored: Ignored = None,
    keep_names: KeepNames = False,
    skip_bad_rows: SkipBadRows = False,
    as_json: AsJson = False,
) -> None:
    """Import a CSV, TSV, JSON Lines, Parquet or Excel log, with a row for each item shown, page or event."""
    from ingest.importers.log_columns import LogColumns
    from ingest.importers.side_files import side_files
    from ingest.importers.table import import_table

    optional = request, position, seen, score, context or (), item_feature or (), event, impressions, history
    summary = import_table(
        paths,
        LogColumns(user, item, time, channel, _parse_labels(label or []), *optional),
        out,
        side_files=side_files(items, item_id, users, user_id),
        options=read_options(command),
        action_files=[_parse_action_file(flag) for flag in actions or ()],
        overwrite=overwrite,
    )
    _print_summary(summary, f"Wrote {out}", as_json=as_json)


def _parse_labels(flags: list[str]) -> dict[str, str]:
    from ingest.importers.log_columns import parse_test

    labels: dict[str, str] = {}
    for flag in flags:
        action, _, column = (part.strip() for part in flag.partition("="))
        if not action or not column:
            raise InvalidInputError(f"expected ACTION=COL, such as click={flag.strip('=')}", field="--label")
        # A label may be given again with a condition, as an import's advice is added to its command.
        earlier = labels.get(action, column)
        if earlier != column and (parse_test(earlier).operator or not parse_test(column).operator):
            raise InvalidInputError(f"{action} is given twice", field="--label")
        labels[action] = column
    return labels


def _parse_action_file(flag: str) -> "ActionFile":
    from ingest.importers.action_files import ActionFile

    action, _, file = flag.partition("=")
    if Path(flag).exists() or not (action and file):
        return ActionFile(None, Path(flag))
    # A shell does not expand a ~ that comes after the equals sign.
    return ActionFile(action.strip(), Path(file).expanduser())


@app.command()
def load(
    command: typer.Context,
    items: Items = None,
    users: Users = None,
    url: Url = DEFAULT_URL,
    key: Key = None,
    replace: Annotated[
        bool,
        typer.Option(
            "--replace",
            help="Replace whole records, with their lifetimes, instead of changing only the file's features. "
            "A row with no features then deletes its record.",
        ),
    ] = False,
    item_id: ItemId = None,
    user_id: UserId = None,
    encoding: Encoding = None,
    delimiter: Delimiter = None,
    decimal: Decimal = None,
    lists: Lists = None,
    texts: Texts = None,
    columns: Columns = None,
    ignored: Ignored = None,
    keep_names: KeepNames = False,
    skip_bad_rows: SkipBadRows = False,
    as_json: AsJson = False,
) -> None:
    """Merge item and user features into a running mirec. Files are read as `mirec import` reads them."""
    from ingest.importers.load_features import load_features
    from ingest.importers.side_files import side_files
    from mirec import Client

    if items is None and users is None:
        raise InvalidInputError("name a file with --items or --users")
    sides = side_files(items, item_id, users, user_id)
    with Client(url, key) as client:
        summary = load_features(client, sides, read_options(command), replace=replace)
    conclusion = f"Stored {summary.items:,} items and {summary.users:,} users"
    _print_summary(summary, conclusion, as_json=as_json)


def _print_summary(summary: "Summary", conclusion: str, *, as_json: bool) -> None:
    from mirec_cli.output.tables import print_json, print_lines

    if as_json:
        print_json(summary)
    else:
        print_lines([*summary.lines(), conclusion])
