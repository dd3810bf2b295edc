"""Stopping a server that a load balancer watches."""

import signal
import time

import httpx
import psutil
import pytest

from tests.support.calls import ids_of, new_connection, offered, rank
from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

SETTINGS = GENEROUS_TIMEOUTS + "[feeds.home]\nchannels = {videos = {}}\n"
CHANNELS = {"videos": offered("v", 2)}
LONG_DRAIN = {"MIREC_SERVING__DRAIN": "10m"}
STOP_SECONDS = 20


def readiness(server):
    with new_connection(server) as http:
        return http.get("/readyz").status_code


def assert_draining(server):
    """New connections find the server not ready, yet get pages, for longer than a worker takes to stop."""
    wait_for(lambda: readiness(server) == 503)
    until = time.monotonic() + 1
    while time.monotonic() < until:
        assert readiness(server) == 503
        reply = server.http.post("/v1/feeds/home/rank", json={"channels": CHANNELS})
        assert (ids_of(reply.json()), reply.headers["connection"]) == (["v0", "v1"], "close")
        assert "session_unavailable" not in rank(server.http, channels=CHANNELS, session_id="s")["degraded"]
        assert server.http.get("/healthz").status_code == 200
        time.sleep(0.05)


def assert_stops(server):
    assert server.popen.wait(STOP_SECONDS) == 0
    with pytest.raises(httpx.ConnectError):
        readiness(server)
    assert '"level": "error"' not in server.output()
    assert "Traceback" not in server.output()


def test_serve_drains_for_its_time_even_if_its_workers_are_signalled_too(
    start_server, write_settings, valkey
):
    env = {"MIREC_REDIS_URL": valkey.url, "MIREC_SERVING__DRAIN": "4s"}
    server = start_server("serve", "--config", write_settings(SETTINGS), env=env)
    (worker,) = psutil.Process(server.pid).children()
    signalled_at = time.monotonic()
    server.signal(signal.SIGTERM)
    wait_for(lambda: readiness(server) == 503)
    worker.terminate()

    assert_draining(server)
    assert_stops(server)
    assert time.monotonic() - signalled_at >= 4


def test_up_drains_until_a_second_signal(start_server, write_settings):
    server = start_server("up", "--config", write_settings(SETTINGS), env=LONG_DRAIN)
    server.signal(signal.SIGTERM)
    assert_draining(server)
    server.signal(signal.SIGTERM)
    assert_stops(server)


@pytest.mark.parametrize("command", ["up", pytest.param("serve", marks=pytest.mark.long)])
def test_ctrl_c_does_not_wait_for_a_load_balancer(start_server, write_settings, command):
    server = start_server(command, "--config", write_settings(SETTINGS), env=LONG_DRAIN)
    server.signal(signal.SIGINT)
    assert_stops(server)
