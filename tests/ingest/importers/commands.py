"""Runs import commands in this process, on files in the working directory."""

import json
import re
import shlex
from contextlib import redirect_stdout
from io import BytesIO, TextIOWrapper
from pathlib import Path
from typing import NamedTuple

import pytest
from typer.main import get_command

from ingest.importers.load_features import load_features
from ingest.importers.side_files import SideFile
from ingest.readers.options import ReadOptions
from mirec.errors import InvalidInputError
from mirec.logs.reading import read_pages
from mirec.wire.features import FeatureNames
from mirec_cli.app import app
from tests.support.logged import outcomes

# Built once, since that takes longer than a small import.
MIREC = get_command(app)


class Imported(NamedTuple):
    summary: dict
    pages: list

    @property
    def totals(self):
        """The numbers of pages, items shown and users, and the actions."""
        return tuple(self.summary[key] for key in ("pages", "shown", "users", "actions"))

    @property
    def said(self):
        """Everything that the summary infers or notes."""
        in_files = [line for file in self.summary["files"] for line in (*file["inferred"], *file["notes"])]
        return "\n".join([*in_files, *self.summary["notes"]])

    @property
    def actions(self):
        """For each page, the actions on each item in order."""
        return [{item: acted for item, (_, acted) in outcomes(page).items()} for page in self.pages]

    @property
    def clicks(self):
        """For each page, its items in order, with a star after each that was clicked."""
        return [
            " ".join(item + "*" * ("click" in acted) for item, acted in page.items()) for page in self.actions
        ]


def write(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)


def printed_by(arguments):
    with TextIOWrapper(BytesIO(), "utf-8") as printed, redirect_stdout(printed):
        MIREC.main(arguments, standalone_mode=False)
        printed.seek(0)
        return printed.read()


def run_import(command):
    """Run a whole `mirec import` command."""
    arguments = shlex.split(command)[1:]
    summary = json.loads(printed_by([*arguments, "--json", "--overwrite"]))
    return Imported(summary, list(read_pages(Path(arguments[arguments.index("--out") + 1]))))


def imported(flags):
    return run_import(f"mirec import table {flags} --out logs")


def refusal(flags):
    with pytest.raises(InvalidInputError) as raised:
        imported(flags)
    return str(raised.value)


class _RecordingClient:
    """Stands in for the client of a server, and keeps what it is asked to store."""

    def feature_names(self):
        return FeatureNames([], [])

    def put_items(self, records):
        self.items = {record.id: record.features for record in records}
        return len(self.items)

    def put_users(self, records):
        return len(list(records))


def loaded(file, id_column=None, **options):
    """Return the features that `mirec load` would send for a file of items, and its summary."""
    client = _RecordingClient()
    sides = {"item": SideFile(Path(file), id_column)}
    summary = load_features(client, sides, ReadOptions(**options), replace=True)
    return client.items, "\n".join(summary.lines())


def advised(message, flag):
    """Return the first `flag` that a message names with a value, as it would be typed."""
    return re.search(rf"{flag} (?:'[^']*'|[^\s']*[^\s',;)])", message.partition("; ")[2])[0]
