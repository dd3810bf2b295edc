from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright

from tests.support.paths import program
from tests.support.processes import GENEROUS_TIMEOUTS, Server, Valkey

OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def shared_valkey(tmp_path_factory):
    valkey = Valkey(tmp_path_factory.mktemp("valkey"))
    yield valkey
    valkey.stop()


@pytest.fixture(scope="module")
def serve(request, tmp_path_factory, shared_valkey):
    """Runs a server with the test module's SETTINGS, ENV and empty FOLDERS. No controller runs."""

    @contextmanager
    def serve(**more_env):
        folder = tmp_path_factory.mktemp("server")
        (folder / "mirec.toml").write_text(request.module.SETTINGS + GENEROUS_TIMEOUTS)
        for name in getattr(request.module, "FOLDERS", ()):
            (folder / name).mkdir()
        env = {"MIREC_REDIS_URL": shared_valkey.url, **getattr(request.module, "ENV", {}), **more_env}
        server = Server("serve", "--config", folder / "mirec.toml", log=folder / "serve.log", env=env)
        try:
            yield server.wait_until_ready()
        finally:
            server.stop()
        assert "Traceback" not in server.output()

    return serve


@pytest.fixture(scope="module")
def server(serve):
    """One such server, shared by the module's tests."""
    with serve() as server:
        yield server


@pytest.fixture(scope="module")
def browser():
    chromium = program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu", *OFFLINE])
