"""Stop signals that reach real processes at awkward moments."""

import contextlib
import os
import random
import signal
import subprocess
import time

import psutil
import pytest

from tests.support.processes import MIREC, Server
from tests.support.waiting import free_port, wait_for

SETTINGS = "[feeds.home]\nchannels = {videos = {}}\n"

# Python imports sitecustomize at start-up. When the process whose command line holds `word` imports
# `module`, this sends it a signal from a finalizer, where Python discards the handler's exception. The
# sleep stands for the rest of a slow import, so that the outcome does not depend on the machine's speed.
SITECUSTOMIZE = """
import signal, sys, time

class SendsWhenDeleted:
    def __del__(self):
        signal.raise_signal({number})

class Finder:
    def find_spec(self, name, *_):
        if name == {module!r}:
            sys.meta_path.remove(self)
            SendsWhenDeleted()
            time.sleep(5)

if {word!r} in sys.orig_argv:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.meta_path.insert(0, Finder())
"""
# This one signals a worker from the background task that opens its first connection to Redis.
SIGNALS_WHILE_CONNECTING = """
import asyncio, signal, sys

def open_connection(*arguments, connect=asyncio.open_connection, **options):
    asyncio.open_connection = connect
    signal.raise_signal(signal.SIGTERM)
    return connect(*arguments, **options)

if "service.server.worker_main" in sys.orig_argv:
    asyncio.open_connection = open_connection
"""


@pytest.mark.parametrize(
    ("command", "word", "module", "number"),
    [
        ("archive", "archive", "polars", signal.SIGTERM),
        ("archive", "archive", "typer", signal.SIGINT),
        ("controller", "controller", "exposure_controller.main", signal.SIGTERM),
        ("serve", "serve", "prometheus_client", signal.SIGINT),
        ("serve", "service.server.worker_main", "fastapi", signal.SIGINT),
        ("up", "up", "httpx", signal.SIGTERM),
    ],
)
def test_a_signal_swallowed_during_an_import_still_stops_the_process(
    start_command, write_settings, tmp_path, monkeypatch, command, word, module, number
):
    (tmp_path / "sitecustomize.py").write_text(SITECUSTOMIZE.format(word=word, module=module, number=number))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    process = start_command(
        command, "--config", write_settings(SETTINGS), env={"MIREC_PORT": str(free_port())}
    )

    status = process.popen.wait(40)
    if word == command:
        assert status == 128 + number
    else:
        assert f"ranker 1 ended during start-up with code {128 + number}" in process.output()
    assert "Exception ignored" not in process.output()
    assert "Traceback" not in process.output()


def test_a_worker_that_is_signalled_while_it_connects_to_redis_ends_cleanly(
    start_command, write_settings, valkey, tmp_path, monkeypatch
):
    (tmp_path / "sitecustomize.py").write_text(SIGNALS_WHILE_CONNECTING)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    env = {"MIREC_PORT": str(free_port()), "MIREC_REDIS_URL": valkey.url}
    process = start_command("serve", "--config", write_settings(SETTINGS), env=env)

    process.popen.wait(40)
    assert "Traceback" not in process.output()
    assert "ranker 1 ended during start-up with code 0" in process.output()


@pytest.mark.parametrize(
    "arguments",
    [["import", "metarank", "pipe", "--channel", "kind", "--out", "logs"], ["load", "--items", "pipe"]],
    ids=["import", "load"],
)
def test_ctrl_c_stops_a_command_that_waits_on_a_silent_pipe(tmp_path, arguments):
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen(
        [*MIREC, *arguments],
        cwd=tmp_path,
        env=os.environ | {"MIREC_URL": f"http://127.0.0.1:{free_port()}"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        # Opening returns once the command has opened its end.
        with (tmp_path / "pipe").open("wb"), contextlib.suppress(subprocess.TimeoutExpired):
            wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_SLEEPING)
            process.send_signal(signal.SIGINT)
            process.wait(10)
        assert process.returncode == 128 + signal.SIGINT


@pytest.mark.parametrize("stops", [2, pytest.param(100, marks=pytest.mark.long)])
def test_up_ends_with_all_its_children_at_any_moment_of_its_start(write_settings, tmp_path, started, stops):
    config = write_settings(SETTINGS)
    chance = random.Random(0)
    for run in range(stops):
        server = started(Server("up", "--config", config, log=tmp_path / f"{run}.log"))
        parent = psutil.Process(server.pid)
        # Timed from the first child, so that the moments cover the children's imports on any machine.
        wait_for(parent.children, timeout=60, interval=0.01)
        time.sleep(chance.uniform(0, 2.5))
        children = parent.children(recursive=True)

        server.signal(chance.choice([signal.SIGTERM, signal.SIGINT]))
        # A child that missed its signal would be killed only after 20 s or more.
        assert server.popen.wait(18) == 0, server.output()
        assert not any(child.is_running() for child in children)
        assert "Traceback" not in server.output()
