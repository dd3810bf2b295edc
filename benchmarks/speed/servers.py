"""Starts each server under test alone on one core. All other processes share the second core."""

import json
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

from benchmarks.speed import ablations
from benchmarks.speed.cores import SERVER_CORE, pin
from benchmarks.speed.workload import BUNDLE
from mirec import Client, Record
from mirec.allocation.usage import UsageReader
from mirec.settings import FeedSettings
from mirec.wire.decoding import Features
from mirec_cli.processes.supervisor import ONE_THREAD
from simulator import groups
from simulator.world import World

_START_TIMEOUT_SECONDS = 180
# The commit of the first release.
RELEASE = "be8079a"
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
# An A/A test that enrols everybody, so that every page is scored in full and counted for an arm too.
EXPERIMENT = """
[feeds.home.experiments.launch]
control = "a"
arms = {a = {}, b = {}}
"""
# About the exposures that a server has in half a window, while it takes turns with five others.
_EXPOSURES = 200_000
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
    """Return the processes' total time on a core. psutil's figure would move in steps of 10 ms."""
    # Linux's id of a process's CPU clock, as clock_getcpuclockid(3) gives it. It includes threads that ended.
    return sum(time.clock_gettime(~process.pid << 3 | 2) for process in processes)


def install_release(folder: Path) -> None:
    """Install the first release into a folder, from this checkout's history. It uses today's dependencies."""
    source = f"git+{Path(__file__).parents[2].as_uri()}@{RELEASE}"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, source], check=True
    )


def export_straightforward_model(folder: Path) -> None:
    command = [sys.executable, "-m", "benchmarks.reference_model", str(BUNDLE), str(folder), "--whole-lists"]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True, stdout=subprocess.DEVNULL)


def reference_settings(
    *, rules: bool = False, caps: bool = True, shortlist: bool = True, max_views: bool = False
) -> str:
    """By default the feed has prices, caps and metrics, and logs and archives every page."""
    settings = _SETTINGS.format(**(_RULES if rules else dict.fromkeys(_RULES, "")))
    if not shortlist:
        settings = settings.replace("[feeds.home]", '[feeds.home]\nshortlist_per_slot = "all"')
    if max_views:
        settings = settings.replace("[feeds.home]", "[feeds.home]\nmax_views = 2")
    return settings if caps else re.sub("max_share.*", "", settings)


def group_settings(features: list[Features]) -> str:
    """The simulator's groups as TOML, for a catalogue with these features."""
    feed = FeedSettings.model_validate({"channels": {"any": {}}, "groups": groups.group_settings({}, 0)})
    mean_usage = UsageReader(feed).read(features).mean(axis=0, dtype=float).tolist()
    lines = []
    for name, group in groups.group_settings(
        dict(zip(feed.usage_keys, mean_usage, strict=True)), _EXPOSURES
    ).items():
        values = {f"match.{key}": value for key, value in group.pop("match").items()} | group
        lines += [f"[feeds.home.groups.{name}]"]
        lines += [f"{key} = {json.dumps(value)}" for key, value in values.items() if value is not None]
    return "\n".join(lines)


@contextmanager
def mirec_server(
    settings: str,
    world: World | None = None,
    *,
    items: list[Record] | None = None,
    without: str | None = None,
    installed_in: Path | None = None,
    redis_url: str | None = None,
) -> Iterator[RunningServer]:
    """Run `mirec up`, with the world's features stored, or `items` in place of its items'.

    without: the name of an ablation. installed_in: a folder with the first release, to run with its own
    demo bundle.
    """
    if installed_in:
        settings = settings.replace(str(BUNDLE), str(installed_in / "mirec_cli" / "demo_bundle"))
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "mirec.toml")
        config.write_text(settings)
        env = {"MIREC_REDIS_URL": redis_url, "MIREC_ALLOW_LOSSY_REDIS": "1"} if redis_url else {}
        if without:
            shutil.copy(ablations.__file__, Path(folder, "sitecustomize.py"))
            paths = filter(None, [folder, os.environ.get("PYTHONPATH")])
            env |= {"PYTHONPATH": os.pathsep.join(paths), ablations.VARIABLE: without}
        if installed_in:
            env |= {"PYTHONPATH": str(installed_in), "PYTHONSAFEPATH": "1"}
        with start_server(["mirec_cli", "up", "--config", str(config)], "/readyz", env) as running:
            parent = next(process for process in running.all_processes if "serve" in process.cmdline())
            running.serving = [parent, *parent.children()]
            pin(running.serving, SERVER_CORE)
            if world:
                with Client(f"http://127.0.0.1:{running.port}") as client:
                    client.put_items(items or world.item_records())
                    client.put_users(world.user_records())
            wait_until_idle(running.serving)
            yield running


@contextmanager
def baseline_server(module: str, *arguments: str) -> Iterator[RunningServer]:
    """Run a module of this package as a server."""
    with start_server([f"benchmarks.speed.{module}", *arguments], "/health", {}) as running:
        pin(running.serving, SERVER_CORE)
        yield running


@contextmanager
def start_server(arguments: list[str], health_path: str, env: Mapping[str, str]) -> Iterator[RunningServer]:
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


def wait_until_idle(processes: Sequence[psutil.Process]) -> None:
    """Wait for a second with almost no CPU use: the worker caches new items in the background."""
    for _ in range(_START_TIMEOUT_SECONDS):
        before = cpu_seconds(processes)
        time.sleep(1)
        if cpu_seconds(processes) - before < 0.05:
            return
