import asyncio
import inspect
import json
import subprocess
import sys
import threading
import time
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest

import mirec
from mirec import (
    ApiError,
    AsyncClient,
    Candidate,
    Client,
    DeadlineError,
    Event,
    MirecError,
    RankRequest,
    Record,
    UnavailableError,
)
from mirec.client.retry import HttpRequest, RawResponse, send_with_retries
from tests.support.docs import examples_in
from tests.support.stack import ADMIN, API, running
from tests.support.waiting import free_port

FEEDS = """
[feeds.home.channels]
a = {}
b = {}
[feeds.documented.channels]
products = {}
videos = {}
[feeds.retried]
horizon = "7d"
channels.a = {}
"""
CLICK = Event("click", "r", "i")
ACCEPTED = (202, {}, '{"accepted": 1, "rejected": []}')
REQUEST = RankRequest({"a": [Candidate("x")]})


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("client"), FEEDS) as stack:
        yield stack


class BlockingAsyncClient:
    """An AsyncClient behind blocking calls, so that each test runs on both clients."""

    def __init__(self, *arguments, **options):
        self.runner = asyncio.Runner()
        self.client = AsyncClient(*arguments, **options)

    def __getattr__(self, name):
        return lambda *arguments, **options: self.runner.run(
            getattr(self.client, name)(*arguments, **options)
        )

    def close(self):
        self.runner.run(self.client.close())
        self.runner.close()


@pytest.fixture(params=[Client, BlockingAsyncClient], ids=["blocking", "async"])
def connect(request):
    clients = []

    def make(*arguments, **options):
        clients.append(request.param(*arguments, **{"deadline": 20} | options))
        return clients[-1]

    yield make
    for client in clients:
        client.close()


class ScriptedServer(ThreadingHTTPServer):
    """A stand-in for a proxy between the client and mirec.

    Each request takes the next of `steps`: a reply to send, or a function that handles the request.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), ScriptedHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.steps = []
        self.bodies = []
        self.ended = threading.Event()


class ScriptedHandler(BaseHTTPRequestHandler):
    """Records a request's body and carries out the server's next step."""

    def do_POST(self):
        self.body = self.rfile.read(int(self.headers["Content-Length"]))
        self.server.bodies.append(self.body)
        step = self.server.steps.pop(0)
        if callable(step):
            step(self)
        else:
            self.reply(*step)

    def reply(self, status, headers, body):
        self.send_response_only(status)
        for name, value in {"Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())


@pytest.fixture
def scripted():
    with ScriptedServer() as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.ended.set()
        server.shutdown()


def test_a_page_is_ranked_from_numpy_values_and_reported(stack, connect):
    client = connect(stack.server.url, API + "\n")
    request = RankRequest(
        {"a": [Candidate(np.int64(7), np.float32(0.5))], "b": [Candidate("b1", np.float64(2))]}
    )

    page = client.rank("home", request)
    seen = [Event("exposure", page.request_id, item.id, item.channel, item.position) for item in page.items]

    assert [(item.id, item.score) for item in page.items] == [("b1", 2), ("7", 0.5)]
    assert client.report("home", seen).accepted == 2


def test_any_number_of_events_is_sent_and_rejections_keep_their_index(stack, connect):
    events = (Event("share", "r", n, "tv" if n in (3, 10_002) else "a") for n in range(10_005))

    reply = connect(stack.server.url, API).report("home", events)

    assert reply.accepted == 10_003
    assert [(rejection.index, rejection.cause) for rejection in reply.rejected] == [
        (3, "unknown_channel"),
        (10_002, "unknown_channel"),
    ]


def test_features_larger_than_one_body_are_stored(stack, connect):
    client = connect(stack.server.url, API)

    assert client.put_items(Record(n, {"text": "x" * 60_000}) for n in range(150)) == 150
    assert client.put_users([Record("u", {"age": 31})]) == 1
    assert client.put_users([]) == 0


def test_a_refusal_carries_the_problems_status_and_field(stack, connect):
    with pytest.raises(ApiError, match="unknown channel") as refusal:
        connect(stack.server.url, API).rank("home", RankRequest({"tv": [Candidate("x")]}))
    assert (refusal.value.status, refusal.value.field) == (422, "channels.tv")

    with pytest.raises(ApiError) as refusal:
        connect(stack.server.url, "wrong").report("home", [CLICK])
    assert refusal.value.status == 401


@pytest.mark.parametrize("feed", ["..", "a b?#", "é"])
def test_a_feeds_name_reaches_the_server_as_it_is(stack, feed):
    with pytest.raises(ApiError) as refusal:
        stack.client.completeness(feed)

    assert refusal.value.detail == f"unknown feed {feed!r}"


def test_an_event_whose_reply_was_lost_is_sent_again_unchanged_and_counts_once(stack, connect, scripted):
    def forward(handler):
        url = stack.server.url + handler.path
        headers = {"Authorization": f"Bearer {ADMIN}"}
        return stack.server.http.post(url, content=handler.body, headers=headers)

    scripted.steps = [
        forward,
        (502, {}, "<html>"),
        lambda handler: handler.reply(202, {}, forward(handler).text),
    ]
    before = stack.client.completeness("retried").exposures

    reply = connect(scripted.url).report("retried", [Event("exposure", f"lost-{before}", "i", "a")])

    assert reply.accepted == 1
    assert scripted.bodies == [scripted.bodies[0]] * 3
    assert "timestamp" in json.loads(scripted.bodies[0])["events"][0]
    # Events are counted in order, so once these are counted, any earlier repeat has been processed too.
    stack.expose("retried", {"a": 10})
    stack.counted("retried", before + 11)


def test_an_events_own_timestamp_is_kept(scripted):
    scripted.steps = [ACCEPTED]

    with Client(scripted.url) as client:
        client.report("home", [Event("click", "r", "i", timestamp="2026-12-20T09:00:00Z")])

    assert json.loads(scripted.bodies[0])["events"][0]["timestamp"] == "2026-12-20T09:00:00Z"


@pytest.mark.parametrize(("header", "least"), [(lambda: "7", 7), (lambda: formatdate(time.time() + 60), 50)])
def test_a_retry_waits_as_long_as_the_server_asks(header, least):
    steps = send_with_retries(HttpRequest("POST", "/", b"", timeout_seconds=1), dict, seconds=100)
    next(steps)

    retry = steps.send(RawResponse(503, httpx.Headers({"Retry-After": header()}), b""))

    assert least <= retry.delay_seconds < least + 11


def test_retries_end_at_once_if_the_wait_would_pass_the_deadline(connect, scripted):
    scripted.steps = [(503, {"Retry-After": "600"}, '{"detail": "Redis is unavailable"}')]

    with pytest.raises(UnavailableError, match="Redis is unavailable") as failure:
        connect(scripted.url).report("home", [CLICK])

    assert (failure.value.status, failure.value.retry_after) == (503, 600)


def test_a_page_is_asked_for_only_once(connect, scripted):
    scripted.steps = [(503, {"Retry-After": "soon"}, "")] * 2

    with pytest.raises(UnavailableError):
        connect(scripted.url).rank("home", REQUEST)

    assert len(scripted.bodies) == 1


def hang(handler):
    handler.server.ended.wait(20)


def dribble(handler):
    handler.reply(200, {"Content-Length": 2000}, "")
    while not handler.server.ended.wait(0.01) and handler.connection.send(b" "):
        pass


@pytest.mark.parametrize("stall", [hang, dribble])
def test_the_deadline_covers_the_whole_reply(connect, scripted, stall):
    scripted.steps = [stall]
    scripted.handle_error = lambda *_: None

    with pytest.raises(DeadlineError, match=r"within 0\.1 s"):
        connect(scripted.url).rank("home", REQUEST, deadline=0.1)


def test_an_absent_server_is_named_without_its_password(connect):
    address = f"127.0.0.1:{free_port()}"

    with pytest.raises(UnavailableError, match=f"http://{address}") as failure:
        connect(f"http://me:hunter2@{address}").report("home", [CLICK], deadline=0.2)

    assert "hunter2" not in str(failure.value)


def test_a_reply_from_something_else_is_an_error_of_ours(scripted):
    scripted.steps = [(200, {}, "<html>")]

    with Client(scripted.url) as client, pytest.raises(ApiError, match="not a reply of mirec's"):
        client.rank("home", REQUEST)


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_loopback_does_not_go_through_the_environments_proxy(stack, connect, scripted, monkeypatch, host):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", scripted.url)
    scripted.steps = [(500, {}, "")]

    assert connect(f"{host}:{stack.server.port}", API).rank("home", REQUEST).items
    assert scripted.bodies == []


@pytest.mark.parametrize("url", ["", "ftp://127.0.0.1", "http://127.0.0.1:port", "http://127.0.0.1:99999"])
def test_a_bad_address_is_refused_at_once(url):
    with pytest.raises(MirecError, match="url: expected an address"):
        Client(url)


def test_both_clients_have_the_same_calls():
    def calls(kind):
        return {name: inspect.signature(call) for name, call in vars(kind).items() if name[0] != "_"}

    assert calls(Client) == calls(AsyncClient)
    assert inspect.signature(Client) == inspect.signature(AsyncClient)
    assert list(inspect.signature(Client().rank).parameters) == ["feed", "request", "deadline"]


def test_importing_the_client_loads_none_of_the_server():
    script = """
import sys, mirec
print("httpx" in sys.modules)
from mirec import *
print(sorted({"onnxruntime", "fastapi", "starlette", "redis", "torch"} & sys.modules.keys()))
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout

    assert printed.split() == ["False", "[]"]
    assert not hasattr(mirec, "Struct")


def test_the_documented_examples_run(stack, capsys):
    for example in examples_in("client.md", "python"):
        pointed = example.replace('"http://127.0.0.1:8000"', f"{stack.server.url!r}, {ADMIN!r}")
        exec(pointed.replace('"home"', '"documented"'), {})

    assert capsys.readouterr().out.splitlines() == ["3", "0.25", "['p1', 'p2']"]
