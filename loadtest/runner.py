"""Runs locust as a child process, because importing it would monkey-patch this process for gevent."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from http import HTTPStatus
from pathlib import Path

import msgspec

from loadtest.plan import PLAN_VARIABLE, LoadPlan
from loadtest.verdict import Verdict
from mirec import ApiError, Client
from mirec.errors import InvalidInputError, MirecError
from mirec.wire.address import with_scheme

LOCUSTFILE = Path(__file__).with_name("locustfile.py")
_LOCUST = (sys.executable, "-P", "-m", "locust", "-f", str(LOCUSTFILE), "--headless", "--only-summary")


def find_feed(url: str, key: str | None, wanted: str | None) -> tuple[str, list[str]]:
    """Return the name and channels of the wanted feed, or of a default one.

    If the key may rank but not list the feeds, the list of channels is empty.
    """
    try:
        with Client(url, key) as client:
            channels = {feed.name: feed.channels for feed in client.feeds()}
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return wanted or LoadPlan().feed, []
    name = wanted or (LoadPlan().feed if LoadPlan().feed in channels else next(iter(channels)))
    if name not in channels:
        raise InvalidInputError(f"the server has no feed {name!r}, only {list(channels)}", field="--feed")
    return name, channels[name]


def run_locust(url: str, key: str | None, plan: LoadPlan) -> Verdict:
    """Run the load test against `url` and return its verdict."""
    if importlib.util.find_spec("locust") is None:
        raise ModuleNotFoundError(name="locust")
    # Run in an empty folder: locust adds its working directory to the import path, and reads settings files
    # from it.
    with tempfile.TemporaryDirectory(prefix="mirec-") as folder:
        verdict_path = Path(folder, "verdict.json")
        plan = msgspec.structs.replace(plan, verdict_path=str(verdict_path))
        # Normalise as the client does: the scheme is optional, and a key from a file may end in a newline.
        host = with_scheme(url).rstrip("/")
        key = (key or "").strip()
        options = ["--host", host, "--users", str(plan.users), "--spawn-rate", str(plan.users)]
        finished = subprocess.run(
            [*_LOCUST, *options],
            env={**os.environ, PLAN_VARIABLE: msgspec.json.encode(plan).decode(), "MIREC_KEY": key},
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=False,
        )
        if not verdict_path.exists():
            last_line = (finished.stderr.strip().splitlines() or ["no output"])[-1]
            raise MirecError(f"locust ended with code {finished.returncode}: {last_line}")
        return msgspec.json.decode(verdict_path.read_bytes(), type=Verdict)
