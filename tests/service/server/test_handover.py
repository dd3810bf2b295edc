"""Connections reach a worker despite dead workers, a low limit of open files or a cleaned TMPDIR."""

import resource
import shutil
import signal
import socket
import sys
from contextlib import ExitStack

import httpx
import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.calls import new_connection, offered, rank, read_reply, send_request
from tests.support.processes import GENEROUS_TIMEOUTS, MIREC, Server
from tests.support.waiting import wait_for

SETTINGS = "workers = 2\ninsecure = true\n[feeds.home]\nchannels = {videos = {}}\n"
LOW_SOFT_LIMIT = ["sh", "-c", 'ulimit -S -n 64 && exec "$@"', "sh", *MIREC]


def has_ipv6_loopback():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.fixture(scope="module")
def temporary_folder(tmp_path_factory):
    """Too long a path for a socket."""
    return tmp_path_factory.mktemp("long" * 40)


@pytest.fixture(scope="module")
def server(tmp_path_factory, temporary_folder, shared_valkey):
    folder = tmp_path_factory.mktemp("server")
    (folder / "mirec.toml").write_text(SETTINGS + GENEROUS_TIMEOUTS)
    env = {
        "MIREC_REDIS_URL": shared_valkey.url,
        "MIREC_HOST": "::" if has_ipv6_loopback() else "127.0.0.1",
        # Not a folder that anyone can write to, root included.
        "MIREC_DATA_DIR": "/dev/null/data",
        "MIREC_SERVING__DRAIN": "1ms",
        "TMPDIR": str(temporary_folder),
    }
    config = folder / "mirec.toml"
    server = Server("serve", "--config", config, log=folder / "serve.log", env=env, program=LOW_SOFT_LIMIT)
    try:
        yield server.wait_until_ready()
    finally:
        assert server.stop() == 0
    assert "Traceback" not in server.output()


def workers_of(server):
    return psutil.Process(server.pid).children()


def clients_of(process, server):
    connections = process.net_connections("tcp")
    return [each for each in connections if each.laddr.port == server.port and each.raddr]


def wait_for_both_workers(server):
    def both_take_connections():
        with new_connection(server) as first, new_connection(server) as second:
            first.get("/healthz"), second.get("/healthz")
            return [bool(clients_of(worker, server)) for worker in workers_of(server)] == [True, True]

    wait_for(both_take_connections, timeout=60)


def ask_on_new_connections(server, count, stack):
    return [stack.enter_context(send_request(server, "GET /healthz", {})) for _ in range(count)]


def test_the_unspecified_ipv6_address_serves_both_stacks(server):
    if not has_ipv6_loopback():
        pytest.skip("needs IPv6 on loopback")
    for host in ("127.0.0.1", "[::1]"):
        assert httpx.get(f"http://{host}:{server.port}/healthz", trust_env=False).status_code == 200


def test_more_connections_than_the_soft_limit_are_answered(server):
    with ExitStack() as stack:
        connections = ask_on_new_connections(server, 270, stack)
        assert [read_reply(each)[0] for each in connections] == [200] * 270


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can set the limits of another process")
def test_a_worker_with_no_room_for_a_connection_is_logged_and_the_client_waits(server):
    limits = {worker: worker.rlimit(resource.RLIMIT_NOFILE) for worker in workers_of(server)}
    with ExitStack() as stack:
        try:
            for worker, (_, hard) in limits.items():
                worker.rlimit(resource.RLIMIT_NOFILE, (3, hard))
            connections = ask_on_new_connections(server, 10, stack)
            wait_for(lambda: "Too many open files" in server.output())
        finally:
            for worker, limit in limits.items():
                worker.rlimit(resource.RLIMIT_NOFILE, limit)
        assert [read_reply(each)[0] for each in connections] == [200] * 10
    assert server.output().count("passing a connection to a worker failed") == 1


def test_connections_sent_to_a_worker_that_dies_go_to_another(server):
    wait_for_both_workers(server)
    parent = psutil.Process(server.pid)
    victim = workers_of(server)[0]
    wait_for(lambda: not clients_of(parent, server))
    victim.suspend()
    with ExitStack() as stack:
        try:
            wait_for(lambda: victim.status() == psutil.STATUS_STOPPED)
            connections = ask_on_new_connections(server, 6, stack)
            # The parent keeps open the half that the stopped worker has not acknowledged.
            wait_for(lambda: len(clients_of(parent, server)) == 3)
        finally:
            victim.kill()
        assert [read_reply(each)[0] for each in connections] == [200] * 6
        wait_for(lambda: not clients_of(parent, server))


def pages_counted(server):
    """The number of pages, according to the counter and to the histogram."""
    with new_connection(server) as http:
        families = text_string_to_metric_families(http.get("/metrics").text)
    values = {(sample.name, *sample.labels.values()): sample.value for f in families for sample in f.samples}
    return [
        values["mirec_rank_requests_total", "home", "ok"],
        values["mirec_rank_seconds_bucket", "home", "+Inf"],
        values["mirec_rank_seconds_count", "home"],
    ]


def test_workers_come_back_and_count_on_without_the_temporary_folder(server, temporary_folder):
    def serve_four_pages():
        for _ in range(4):
            with new_connection(server) as http:
                rank(http, channels={"videos": offered("v", 3)})

    wait_for_both_workers(server)
    serve_four_pages()
    shutil.rmtree(temporary_folder)
    assert pages_counted(server) == [4, 4, 4]

    serve_four_pages()
    workers = workers_of(server)
    for worker, number in zip(workers, (signal.SIGKILL, signal.SIGTERM), strict=True):
        worker.send_signal(number)
    wait_for(lambda: not any(worker.is_running() for worker in workers))
    serve_four_pages()
    assert pages_counted(server) == [12, 12, 12]
