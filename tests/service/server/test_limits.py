"""Limits on what a client can take of a worker: a head's size, the time to send and to read, and memory."""

import gzip
import json
import os
import random
import select
import socket
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from http.client import parse_headers
from pathlib import Path

import psutil
import pytest

from tests.support.calls import offered
from tests.support.waiting import wait_for

SETTINGS = "[feeds.home]\nchannels = {videos = {}}\n"
KEY = "a-key-for-the-limits-tests"
ENV = {"MIREC_API_KEYS": KEY}
TRANSFER_SECONDS = 2
IDLE_SECONDS = 5
SHORT_TIMES = f"""
import sys

if "service.server.worker_main" in sys.orig_argv:
    from service.server import http_protocol, worker

    worker._GRACE_SECONDS = 0
    http_protocol.TRANSFER_SECONDS, http_protocol.IDLE_SECONDS = {TRANSFER_SECONDS}, {IDLE_SECONDS}
"""

MIB = 2**20
HEAD_BYTES = 64 * 2**10
HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
OPEN_HEAD = HEALTH.removesuffix(b"\r\n")
BODY = json.dumps({"channels": {"videos": offered("v", 2)}}).encode()
CHUNKED = "Transfer-Encoding: chunked"


def rank_head(*headers, key=KEY):
    lines = ["POST /v1/feeds/home/rank HTTP/1.1", "Host: localhost", f"Authorization: Bearer {key}", *headers]
    return "\r\n".join([*lines, "", ""]).encode()


def rank_request(body=BODY, *headers):
    return rank_head(f"Content-Length: {len(body)}", *headers) + body


def chunks(*parts, extension=b""):
    return b"".join(b"%x%s\r\n%s\r\n" % (len(part), extension, part) for part in parts)


def head_of_size(size):
    return (OPEN_HEAD + b"Cookie: ").ljust(size - 4, b"c") + b"\r\n\r\n"


class Connection:
    def __init__(self, server, receive_buffer=None):
        self.socket = socket.socket()
        self.socket.settimeout(20)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if receive_buffer:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
        self.socket.connect(("127.0.0.1", server.port))
        self.file = self.socket.makefile("rb")

    def close(self):
        self.file.close()
        self.socket.close()

    def send(self, data):
        self.socket.sendall(data)
        return self

    def send_until_blocked(self, data):
        self.socket.settimeout(0.5)
        with suppress(TimeoutError, ConnectionError):
            self.socket.sendall(data)
        self.socket.settimeout(20)

    def has_input(self, seconds=0):
        poll = select.poll()
        poll.register(self.socket, select.POLLIN)
        return bool(poll.poll(1000 * seconds))

    def status(self):
        status = int(self.file.readline().split()[1])
        self.headers = parse_headers(self.file)
        self.body = self.file.read(int(self.headers.get("content-length", 0)))
        return status

    def refusal(self):
        """The status of a reply that must be a problem document, and the connection's last."""
        status = self.status()
        assert (json.loads(self.body)["status"], self.headers["connection"]) == (status, "close")
        assert self.file.read() == b""
        return status


@pytest.fixture
def connect():
    with ExitStack() as stack:

        def connect(server, **options):
            connection = Connection(server, **options)
            stack.callback(connection.close)
            return connection

        yield connect


@pytest.fixture(scope="module")
def impatient(tmp_path_factory, serve):
    """A server whose time limits are seconds, in place of half a minute and ten minutes."""
    folder = tmp_path_factory.mktemp("impatient")
    (folder / "sitecustomize.py").write_text(SHORT_TIMES)
    with serve(PYTHONPATH=os.pathsep.join(filter(None, [str(folder), os.getenv("PYTHONPATH")]))) as server:
        yield server


def worker_of(server):
    (worker,) = psutil.Process(server.pid).children()
    return worker


def is_held_open(server, connection):
    port = connection.socket.getsockname()[1]
    return any(each.raddr and each.raddr.port == port for each in worker_of(server).net_connections("tcp"))


@pytest.fixture
def growth_mib(server):
    """A function that gives how far the worker's memory has been above what it was at the test's start."""
    if sys.platform != "linux":
        pytest.skip("reads the peak of memory from /proc")
    worker = worker_of(server)
    folder = Path(f"/proc/{worker.pid}")
    # Resets the peak.
    (folder / "clear_refs").write_text("5")
    before = worker.memory_info().rss

    def growth():
        peak_kib = int((folder / "status").read_text().partition("VmHWM:")[2].split()[0])
        return (peak_kib * 1024 - before) / MIB

    return growth


OVERSIZED = {
    "many lines": (OPEN_HEAD + b"a: b\r\n" * MIB, 431),
    "one header": (OPEN_HEAD + b"a: " + b"b" * 6 * MIB, 431),
    "a header's name": (OPEN_HEAD + b"a" * MIB, 431),
    "one byte too many": (head_of_size(HEAD_BYTES + 1), 431),
    "one header too many": (OPEN_HEAD + b"a:\r\n" * 256 + b"\r\n", 431),
    "the URL": (b"GET /" + b"a" * 6 * MIB, 414),
    "the query": (b"GET /healthz?" + b"a" * HEAD_BYTES + b" HTTP/1.1\r\n\r\n", 414),
    "blank lines": (b"\r\n" * MIB, 414),
    "an extension": (rank_head(CHUNKED) + b"1;" + b"a" * MIB, 431),
    "many extensions": (rank_head(CHUNKED) + chunks(*[b" "] * 1000, extension=b";" + b"a" * 1000), 431),
    "a trailer": (rank_head(CHUNKED) + chunks(b" " * MIB, BODY) + b"0\r\na: " + b"b" * 100_000, 431),
    "many trailers": (rank_head(CHUNKED) + chunks(BODY) + b"0\r\n" + b"a: b\r\n" * 20_000, 431),
}


@pytest.mark.parametrize("earlier", [0, 2])
@pytest.mark.parametrize("name", OVERSIZED)
def test_an_oversized_head_is_refused_after_the_requests_before_it(server, connect, name, earlier):
    data, status = OVERSIZED[name]
    connection = connect(server).send(rank_request() * earlier + data)
    assert [connection.status() for _ in range(earlier)] == [200] * earlier
    assert connection.refusal() == status


def test_each_request_of_a_connection_may_have_the_largest_head(server, connect):
    most_headers = OPEN_HEAD + b"a:\r\n" * 255 + b"\r\n"
    connection = connect(server).send(head_of_size(HEAD_BYTES) * 3 + most_headers)
    assert [connection.status() for _ in range(4)] == [200] * 4


@pytest.mark.parametrize(
    "data",
    [
        b"\x16\x03\x01\x02\x00\x01",
        b"GET /healthz HTTP/1.1\n\n",
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
        b"CONNECT / HTTP/1.1\r\n\r\n",
        OPEN_HEAD + b"no colon\r\n\r\n",
        rank_head(CHUNKED, "Content-Length: 1"),
        rank_head(CHUNKED, "Expect: 100-continue") + b"no size\r\n",
    ],
)
def test_what_is_not_http_1_is_refused_at_once(server, connect, data):
    assert connect(server).send(data).refusal() == 400


def test_a_trailer_is_not_taken_for_a_header(server, connect):
    trailer = b"0\r\nContent-Encoding: br\r\n\r\n"
    assert connect(server).send(rank_head(CHUNKED) + chunks(BODY) + trailer).status() == 200


def test_a_body_may_come_in_chunks_of_one_byte(server, connect):
    parts = [bytes([byte]) for byte in BODY.ljust(100_000)]
    assert connect(server).send(rank_head(CHUNKED) + chunks(*parts, b"")).status() == 200


@pytest.mark.parametrize("seed", range(10))
def test_requests_get_their_own_replies_however_they_are_framed_and_split(server, connect, seed):
    chance = random.Random(seed)

    def pieces(data, count):
        cuts = sorted(chance.sample(range(1, len(data)), count))
        return [data[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

    stream, expected = [], []
    for number in range(12):
        body = json.dumps({"request_id": f"r{number}", "channels": {}}).encode()
        body += b"".join(chance.choices([b"\r\n", b"\r", b"\n", b" " * 5000], k=chance.randrange(12)))
        key = chance.choice([KEY, KEY, "wrong"])
        if chance.random() < 0.5:
            request = rank_head(f"Content-Length: {len(body)}", key=key) + body
        else:
            request = rank_head(CHUNKED, key=key) + chunks(*pieces(body, 4), extension=b";a=b")
            request += chance.choice([b"0\r\n\r\n", b"0\r\na: b\r\n\r\n"])
        # Most requests are split within their last bytes, where the parser must stop.
        cut = len(request) - chance.randrange(5)
        stream += [request[:cut], request[cut:] + chance.choice([b"", b"\r\n"])]
        expected.append(f"r{number}" if key == KEY else 401)
    connection = connect(server)
    for packet in map(b"".join, zip([b"", *stream[1::2]], [*stream[::2], b""], strict=True)):
        for piece in pieces(packet, 2) if len(packet) > 3 else [packet]:
            connection.send(piece)
            time.sleep(0.001)

    def outcome():
        status = connection.status()
        return json.loads(connection.body).get("request_id", status)

    assert [outcome() for _ in expected] == expected


def test_a_client_that_sends_its_whole_body_before_reading_gets_the_refusal(server):
    """urllib also asks for the connection to be closed after the reply."""
    headers = {"Authorization": f"Bearer {KEY}"}
    request = urllib.request.Request(f"{server.url}/v1/feeds/home/rank", b" " * 30 * MIB, headers)
    with pytest.raises(urllib.error.HTTPError) as refused:
        urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    with refused.value as reply:
        assert reply.status == 413


def test_a_request_that_stalls_anywhere_gets_408(impatient, connect):
    stalls = [
        b"GET /hea",
        OPEN_HEAD,
        rank_request()[:-1],
        rank_request(gzip.compress(BODY), "Content-Encoding: gzip")[:-1],
        rank_head(CHUNKED) + chunks(BODY),
        rank_head(CHUNKED) + chunks(BODY) + b"0\r\na: b\r\n",
    ]
    first = [connect(impatient).send(data) for data in stalls]
    second = [connect(impatient).send(HEALTH + data) for data in stalls]
    assert [each.status() for each in second] == [200] * len(stalls)
    assert [each.refusal() for each in first + second] == [408] * 2 * len(stalls)


@pytest.mark.parametrize(
    "start", [OPEN_HEAD + b"a: ", rank_head("Content-Length: 1000")], ids=["head", "body"]
)
def test_a_trickle_does_not_renew_the_deadline(impatient, connect, start):
    connection = connect(impatient).send(start)
    for _ in range(100):
        if connection.send(b" ").has_input(TRANSFER_SECONDS / 10):
            break
    assert connection.has_input()
    assert connection.refusal() == 408


def test_a_body_that_keeps_coming_after_its_refusal_is_cut_off_with_no_second_reply(impatient, connect):
    connection = connect(impatient).send(rank_head(CHUNKED, key="wrong"))
    assert connection.status() == 401
    wait_for(lambda: connection.send(chunks(b" " * 1000)).has_input(), interval=0.01)
    assert connection.file.read() == b""


def test_idle_connections_outlast_a_requests_deadline_and_are_then_closed(impatient, connect):
    silent = connect(impatient)
    # A line break after a body starts no request.
    used, reused = (connect(impatient).send(rank_request() + b"\r\n") for _ in range(2))
    assert (used.status(), reused.status()) == (200, 200)
    assert not silent.has_input(1.5 * TRANSFER_SECONDS)
    assert reused.send(HEALTH).status() == 200
    assert (silent.file.read(), used.file.read()) == (b"", b"")


@pytest.mark.parametrize("path", ["/openapi.json", "/static/plotly.min.js"])
def test_a_client_that_never_reads_is_dropped(impatient, connect, path):
    connection = connect(impatient, receive_buffer=4096)
    connection.send(HEALTH.replace(b"/healthz", path.encode()) * 500)
    assert connection.has_input(20)
    wait_for(lambda: not is_held_open(impatient, connection))
    assert connection.status() == 200


def test_a_request_that_is_stalled_when_its_worker_stops_gets_503(impatient, connect):
    connection = connect(impatient).send(rank_head("Content-Length: 10", "Expect: 100-continue"))
    assert connection.status() == 100
    worker = worker_of(impatient)
    worker.terminate()
    assert connection.refusal() == 503
    connection.close()
    wait_for(lambda: not worker.is_running())
    impatient.wait_until_ready()


def test_pipelined_requests_wait_unread_in_the_network(server, connect, growth_mib):
    connect(server, receive_buffer=4096).send_until_blocked(HEALTH * MIB)
    assert connect(server).send(HEALTH).status() == 200
    assert growth_mib() < 10


def test_answered_requests_leave_nothing_with_their_connections(server, connect, growth_mib):
    request = rank_head("Content-Length: 60000", "Cookie: " + "c" * 60_000, key="wrong") + b" " * 60_000
    assert {connect(server).send(request).status() for _ in range(300)} == {401}
    assert growth_mib() < 10


def test_stalled_large_bodies_hold_bounded_memory_and_keep_no_request_out(server, connect, growth_mib):
    small = connect(server).send(rank_request()[:-1])
    large = rank_request(BODY.ljust(8_000_000))
    stalled = [connect(server).send(large[:-1]) for _ in range(60)]
    # 16 of them fit in 128 MiB.
    assert [each.refusal() for each in stalled[:44]] == [503] * 44
    assert stalled[0].headers["retry-after"] == "1"
    assert growth_mib() < 128 + 32

    assert small.send(BODY[-1:]).status() == 200
    assert connect(server).send(large).status() == 200
    assert stalled[-1].send(large[-1:]).status() == 200


def test_stalled_heads_hold_bounded_memory_and_keep_no_request_out(server, connect):
    stalled = [connect(server).send(head_of_size(HEAD_BYTES)[:-1]) for _ in range(600)]
    # 512 of them fit in 32 MiB.
    wait_for(lambda: sum(each.has_input() for each in stalled) == 88)
    assert stalled[0].refusal() == 503
    assert connect(server).send(rank_request()).status() == 200
    assert connect(server).send(rank_request(BODY.ljust(8_000_000))).status() == 200


def test_compressed_bodies_count_at_their_unpacked_size(server, connect, growth_mib):
    request = rank_request(gzip.compress(BODY.ljust(8_000_000)))
    connections = [connect(server).send(request[:-1]) for _ in range(100)]
    worker = worker_of(server)
    worker.suspend()
    try:
        for each in connections:
            each.send(request[-1:])
    finally:
        worker.resume()
    assert {each.status() for each in connections} == {200, 503}
    assert growth_mib() < 128 + 64
    assert connect(server).send(request).status() == 200
