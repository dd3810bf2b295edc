import os
from pathlib import Path

import pytest
from hypothesis import settings

from mirec.bundle import load_bundle
from mirec.redis.connection import connect
from tests.support.controller import Rig
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import MIREC, Process, Server, Valkey

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def datasets():
    if "MIREC_DATASETS" not in os.environ:
        pytest.skip("set MIREC_DATASETS to the folder that holds ranklens/ and kuairand/")
    return Path(os.environ["MIREC_DATASETS"])


@pytest.fixture
def started():
    """Call with a Process to have it stopped after the test, last started first."""
    processes = []

    def keep(process):
        processes.append(process)
        return process

    yield keep
    for process in reversed(processes):
        process.stop()


@pytest.fixture
def valkey(tmp_path, started):
    return started(Valkey(tmp_path / "valkey"))


@pytest.fixture
def write_settings(tmp_path):
    def write(text, name="mirec.toml"):
        path = tmp_path / name
        path.write_text(text)
        return path

    return write


@pytest.fixture
def start_command(tmp_path, started):
    """Start `mirec controller ...` or another command that has no port."""

    def start(*arguments, env=None):
        return started(Process([*MIREC, *arguments], _new_log(tmp_path, arguments[0]), env))

    return start


@pytest.fixture
def start_server(tmp_path, started):
    """Start `mirec up ...`, `serve` or `demo`, and wait until `wait` answers 200."""

    def start(*arguments, env=None, wait="/readyz"):
        server = started(Server(*arguments, log=_new_log(tmp_path, arguments[0]), env=env, cwd=tmp_path))
        return server.wait_until_ready(wait)

    return start


def _new_log(folder, command):
    return folder / f"{command}-{len(list(folder.glob('*.log')))}.log"


@pytest.fixture
async def redis(valkey):
    client = connect(valkey.url, timeout=10)
    yield client
    await client.aclose()


@pytest.fixture
def rig(redis):
    return Rig(redis)


@pytest.fixture(scope="session")
def demo_bundle():
    return load_bundle(DEMO_BUNDLE)


@pytest.fixture(scope="session")
def one_thread():
    """Several test workers share the cores, where torch's threads would only spin against each other."""
    import torch

    torch.set_num_threads(1)
