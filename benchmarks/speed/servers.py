"""Starts each server under test alone on one core. Everything else shares the other."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from benchmarks.speed.cores import SERVER_CORE, pin, put_last
from benchmarks.speed.workload import BUNDLE
from mirec import Client
from mirec_cli.processes.supervisor import ONE_THREAD
from simulator.world import World

_START_SECONDS = 180
_SETTINGS = f"""
log_level = "warning"
[feeds.home]
model = "{BUNDLE}"
horizon = "1h"
{{feed_rules}}
[feeds.home.channels.products]
min_share = 0.40
{{product_rules}}
[feeds.home.channels.videos]
min_share = 0.20
[feeds.home.channels.live]
min_share = 0.15
max_share = 0.25
[feeds.home.channels.ads]
min_share = 0.08
max_share = 0.10
{{ad_rules}}
"""
_RULES = {
    "feed_rules": "max_repeats = {author = 2, shop = 2}",
    "product_rules": "max_run = 3\nreserved_slots = [0]",
    "ad_rules": "earliest_slot = 1\nmin_gap = 2\nmax_per_page = 2",
}


@dataclass
class Running:
    port: int
    # Those that answer requests, and all that the command started.
    serving: list[psutil.Process]
    everything: list[psutil.Process]

    def memory_mb(self) -> float:
        return float(max(process.memory_info().rss for process in self.serving)) / 2**20


def cpu_seconds(processes: Sequence[psutil.Process]) -> float:
    return float(sum(sum(process.cpu_times()[:2]) for process in processes))


@contextmanager
def ours(world: World, *, rules: bool = False) -> Iterator[Running]:
    """`mirec up` as it comes: prices, caps, every page logged and archived, metrics."""
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mirec.toml")
        config.write_text(_SETTINGS.format(**(_RULES if rules else dict.fromkeys(_RULES, ""))))
        with _started(["mirec_cli", "up", "--config", str(config)], "/readyz") as running:
            parent = next(process for process in running.everything if "serve" in process.cmdline())
            running.serving = [parent, *parent.children()]
            pin(running.serving, SERVER_CORE)
            # In production these are on other machines, and delay neither Redis nor the callers.
            put_last([each for each in running.everything if {"controller", "archive"} & {*each.cmdline()}])
            with Client(f"http://127.0.0.1:{running.port}") as client:
                client.put_items(world.item_records())
                client.put_users(world.user_records())
            _wait_until_idle(running.serving)
            yield running


@contextmanager
def other(module: str, *arguments: str) -> Iterator[Running]:
    with _started([f"benchmarks.speed.{module}", *arguments], "/health") as running:
        pin(running.serving, SERVER_CORE)
        yield running


@contextmanager
def _started(arguments: list[str], health_path: str) -> Iterator[Running]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", *arguments, "--port", str(port)]
    child = psutil.Popen(command, env={**os.environ, **ONE_THREAD}, stdout=subprocess.DEVNULL)
    family = []
    try:
        deadline = time.monotonic() + _START_SECONDS
        while not _answers(f"http://127.0.0.1:{port}{health_path}"):
            if child.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{arguments[0]} did not start")
            time.sleep(0.2)
        family = [child, *child.children(recursive=True)]
        yield Running(port, family, family)
    finally:
        with suppress(psutil.NoSuchProcess):
            child.terminate()
        psutil.wait_procs([child], timeout=30)
        for process in family or [child]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _answers(url: str) -> bool:
    try:
        return httpx.get(url, trust_env=False).is_success
    except httpx.TransportError:
        return False


def _wait_until_idle(processes: Sequence[psutil.Process]) -> None:
    """The worker loads new items into its cache in the background."""
    for _ in range(_START_SECONDS):
        before = cpu_seconds(processes)
        time.sleep(1)
        if cpu_seconds(processes) - before < 0.05:
            return
