"""Runs locust as a child process: importing it would patch this one for gevent."""

import importlib.util
import os
import subprocess
import sys
import tempfile
from http import HTTPStatus
from pathlib import Path

import msgspec

from loadtest.gate import Verdict
from loadtest.plan import PLAN_VARIABLE, Plan
from mirec import ApiError, Client
from mirec.errors import MirecError

LOCUSTFILE = Path(__file__).with_name("locustfile.py")


def find_feed(url: str, key: str | None, wanted: str | None) -> tuple[str, list[str]]:
    """A feed's name and channels. A key that may rank but not read has to go by the simulator's."""
    try:
        with Client(url, key) as client:
            channels = {feed.name: list(feed.channels) for feed in client.feeds()}
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        return wanted or Plan().feed, []
    name = wanted or (Plan().feed if Plan().feed in channels else next(iter(channels)))
    if name not in channels:
        raise MirecError(f"unknown feed {name!r}; the server has {', '.join(channels)}")
    return name, channels[name]


def run_locust(url: str, key: str | None, plan: Plan) -> Verdict:
    if importlib.util.find_spec("locust") is None:
        raise ModuleNotFoundError(name="locust")
    # locust puts its working directory on the path, and reads settings files that it finds there.
    with tempfile.TemporaryDirectory(prefix="mirec-") as folder:
        verdict_path = Path(folder, "verdict.json")
        plan = msgspec.structs.replace(plan, verdict_path=str(verdict_path))
        users = ["--users", str(plan.users), "--spawn-rate", str(plan.users)]
        finished = subprocess.run(
            [
                sys.executable,
                "-P",
                "-m",
                "locust",
                "-f",
                LOCUSTFILE,
                "--headless",
                "--only-summary",
                *users,
                "--host",
                url.rstrip("/"),
            ],
            env={**os.environ, PLAN_VARIABLE: msgspec.json.encode(plan).decode(), "MIREC_KEY": key or ""},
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
