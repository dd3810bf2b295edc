"""Starts each server under test alone on one core. All other processes share the second core."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import httpx
import psutil

from benchmarks.speed.cores import SERVER_CORE, pin, set_idle_priority
from benchmarks.speed.workload import BUNDLE
from mirec import Client
from mirec_cli.processes.supervisor import ONE_THREAD
from simulator.world import World

_START_TIMEOUT_SECONDS = 180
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
class RunningServer:
    """A server under test and its processes."""

    port: int
    # The processes that answer requests.
    serving: list[psutil.Process]
    # Every process that the command started.
    all_processes: list[psutil.Process]

    def memory_mb(self) -> float:
        """Return the resident memory of the largest serving process."""
        return float(max(process.memory_info().rss for process in self.serving)) / 2**20

    def has_view_rates(self) -> bool:
        """Whether the controller has measured view rates, which it can only do from receipts."""
        with Client(f"http://127.0.0.1:{self.port}") as client:
            return any(channel.view_rate for channel in client.completeness("home").channels.values())


def cpu_seconds(processes: Sequence[psutil.Process]) -> float:
    """Return the processes' total user and system time."""
    return float(sum(sum(process.cpu_times()[:2]) for process in processes))


@contextmanager
def mirec_server(
    world: World, *, rules: bool = False, caps: bool = True, receipts: bool = True
) -> Iterator[RunningServer]:
    """Run `mirec up` with the world's features stored.

    By default nothing is turned off: it has prices, caps and metrics, and logs and archives every page.
    """
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mirec.toml")
        settings = _SETTINGS.format(**(_RULES if rules else dict.fromkeys(_RULES, "")))
        config.write_text(settings if caps else re.sub("max_share.*", "", settings))
        if not receipts:
            shutil.copy(Path(__file__).with_name("without_receipts.py"), Path(folder, "sitecustomize.py"))
        env = {} if receipts else {"PYTHONPATH": folder}
        with _start_server(["mirec_cli", "up", "--config", str(config)], "/readyz", env) as running:
            parent = next(process for process in running.all_processes if "serve" in process.cmdline())
            running.serving = [parent, *parent.children()]
            pin(running.serving, SERVER_CORE)
            # In production these run on other machines, where they delay neither Redis nor the callers.
            set_idle_priority(
                [
                    process
                    for process in running.all_processes
                    if {"controller", "archive"} & {*process.cmdline()}
                ]
            )
            with Client(f"http://127.0.0.1:{running.port}") as client:
                client.put_items(world.item_records())
                client.put_users(world.user_records())
            _wait_until_idle(running.serving)
            yield running


@contextmanager
def baseline_server(module: str, *arguments: str) -> Iterator[RunningServer]:
    """Run a module of this package as a server."""
    with _start_server([f"benchmarks.speed.{module}", *arguments], "/health", {}) as running:
        pin(running.serving, SERVER_CORE)
        yield running


@contextmanager
def _start_server(arguments: list[str], health_path: str, env: Mapping[str, str]) -> Iterator[RunningServer]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", *arguments, "--port", str(port)]
    child = psutil.Popen(command, env={**os.environ, **ONE_THREAD, **env}, stdout=subprocess.DEVNULL)
    process_tree = []
    try:
        deadline = time.monotonic() + _START_TIMEOUT_SECONDS
        while not _is_healthy(f"http://127.0.0.1:{port}{health_path}"):
            if child.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{arguments[0]} did not start")
            time.sleep(0.2)
        process_tree = [child, *child.children(recursive=True)]
        yield RunningServer(port, process_tree, process_tree)
    finally:
        with suppress(psutil.NoSuchProcess):
            child.terminate()
        psutil.wait_procs([child], timeout=30)
        for process in process_tree or [child]:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def _is_healthy(url: str) -> bool:
    try:
        return httpx.get(url, trust_env=False).is_success
    except httpx.TransportError:
        return False


def _wait_until_idle(processes: Sequence[psutil.Process]) -> None:
    """Wait for a second with almost no CPU use: the worker caches new items in the background."""
    for _ in range(_START_TIMEOUT_SECONDS):
        before = cpu_seconds(processes)
        time.sleep(1)
        if cpu_seconds(processes) - before < 0.05:
            return
