"""Small logs of a shop whose clicks follow any given rule, and the training commands run in this process."""

import json
import random
from typing import NamedTuple

from typer.testing import CliRunner

from mirec.errors import MirecError
from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.logs.writing import write_pages
from mirec_cli.app import app
from tests.support.planted import raw

# 2026-03-02T00:00:00Z. A page follows every minute.
START = 1_772_409_600


def priced(item, time):
    return {"price": random.Random(item).uniform(5, 100)}


def cheap_is_clicked(features, time, history, rng):
    return {"click": None} if rng.random() < (0.5 if features["price"] < 30 else 0.04) else {}


def shop_pages(first, count, *, features=priced, actions=cheap_is_clicked, items=range(2000), seed=0):
    """Pages of eight items. `actions` gets an item's features, the time, and the features of past clicks."""
    rng = random.Random(f"{first} {seed}")
    histories = {}
    pages = []
    for number in range(first, first + count):
        time = START + 60 * number
        user = f"u{number % 40}"
        history = histories.setdefault(user, [])
        offered = [(f"i{item}", features(item, time)) for item in rng.sample(items, 8)]
        past = [each for _, each in history]
        shown = [
            Shown("shop", n, None, actions(each, time, past, rng)) for n, (_, each) in enumerate(offered)
        ]
        page = LoggedPage(f"r{number}", 1000 * time, {"shop": LoggedChannel(*_columns(offered))}, shown, user)
        page.history = LoggedItems(*_columns(history[-10:]))
        history += [item for item, slot in zip(offered, shown, strict=True) if slot.actions]
        pages.append(page)
    return pages


def _columns(items):
    return [item for item, _ in items], [raw(**features) for _, features in items]


def logs_of(folder, pages):
    write_pages(folder, pages)
    return folder


class Outcome(NamedTuple):
    """`error` is the message that the command would exit with."""

    stdout: str
    stderr: str
    error: str | None

    @property
    def json(self):
        return json.loads(self.stdout)


def invoke(*arguments):
    """Run a command without the seconds that a new process takes to import torch."""
    result = CliRunner().invoke(app, list(map(str, arguments)))
    if result.exception and not isinstance(result.exception, MirecError):
        raise result.exception
    return Outcome(result.stdout, result.stderr, result.exception and str(result.exception))


def train(logs, bundle, *flags, epochs=1):
    return invoke("train", logs, "--out", bundle, "--epochs", epochs, *flags)
