"""Prints tables, lines and JSON. Users' text is never interpreted as markup or terminal escapes."""

from collections.abc import Iterable, Sequence

import msgspec
import typer
from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

# Table width for a file or a pipe, where lines should not wrap.
_UNBOUNDED_WIDTH = 10_000


def printable(text: str) -> str:
    """Escape control characters, so that a name cannot move the cursor or recolour the screen."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def print_lines(lines: Iterable[str]) -> None:
    print(*map(printable, lines), sep="\n")


def print_json(report: object) -> None:
    """Print JSON as UTF-8 bytes. In another encoding, standard output would add escapes that JSON lacks."""
    typer.echo(msgspec.json.encode(report))


def print_table(columns: Sequence[str], rows: Iterable[Sequence[str]], *, title: str = "") -> None:
    """Print a table. A column whose name starts with `>` is aligned to the right."""
    headers = (
        Column(
            Text(printable(name.removeprefix(">"))),
            justify="right" if name.startswith(">") else "left",
            overflow="fold",
        )
        for name in columns
    )
    table = Table(*headers, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    if title:
        print(printable(title))
    console = Console(width=None if Console().is_terminal else _UNBOUNDED_WIDTH)
    with console.capture() as padded:
        console.print(table)
    print(*(line.rstrip() for line in padded.get().splitlines()), sep="\n")
