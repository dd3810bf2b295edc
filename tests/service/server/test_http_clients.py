"""What any HTTP client may rely on: ignored upgrade offers, HEAD, Allow, and retired connections."""

import json
import os
import socket
import subprocess
import time
from http.client import HTTPConnection, parse_headers
from pathlib import Path

import pytest

from service.app import bare_app
from tests.support.calls import ids_of, offered
from tests.support.paths import program

SETTINGS = "[feeds.home]\nchannels = {videos = {}}\n"
CONNECTION_AGE = 4
ENV = {"MIREC_SERVING__CONNECTION_AGE": str(CONNECTION_AGE)}

RANK = "/v1/feeds/home/rank"
BODY = json.dumps({"channels": {"videos": offered("v", 2)}})
H2C = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABkAAQCAAAAAAIAAAAA\r\n"
WEBSOCKET = "connection: keep-alive, UPGRADE\r\nupgrade: websocket\r\n"
NODE = """
const [url, body] = process.argv.slice(1);
for (const options of [{ body }, { body: new Blob([body]).stream(), duplex: "half" }]) {
  console.log(await (await fetch(url, { method: "POST", ...options })).text());
}
"""


def pages_from(*command):
    """Run a client that prints one reply a line, and return each page's ids."""
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=90, env=os.environ | {"no_proxy": "*"}
    )
    assert result.returncode == 0, result.stderr
    return [ids_of(json.loads(line)) for line in result.stdout.splitlines()]


def test_javas_default_client_gets_its_pages(server):
    java = program("java")
    if "jdk.compiler" not in subprocess.check_output([java, "--list-modules"], text=True):
        pytest.skip("needs a Java that has the module jdk.compiler")
    source = Path(__file__).with_name("Rank.java")
    assert pages_from(java, "-XX:TieredStopAtLevel=1", source, server.url + RANK, BODY) == [["v0", "v1"]] * 3


def test_nodes_fetch_gets_its_pages(server):
    pages = pages_from(program("node"), "--input-type=module", "--eval", NODE, server.url + RANK, BODY)
    assert pages == [["v0", "v1"]] * 2


@pytest.mark.parametrize("header", ["Accept: */*", "Transfer-Encoding: chunked", "Expect: 100-continue"])
def test_curl_gets_its_pages_when_it_offers_http2(server, header):
    urls = [server.url + RANK] * 2
    pages = pages_from(program("curl"), "-sS", "--http2", "-H", header, "-w", r"\n", "-d", BODY, *urls)
    assert pages == [["v0", "v1"]] * 2


def request(target, body="", headers=H2C, *, chunked=False):
    if chunked:
        chunks = "".join(f"{len(part):x}\r\n{part}\r\n" for part in (body[:5], body[5:], ""))
        rest = f"Transfer-Encoding: chunked\r\n\r\n{chunks}"
    else:
        rest = f"Content-Length: {len(body)}\r\n\r\n{body}" if body else "\r\n"
    return f"{target} HTTP/1.1\r\nHost: localhost\r\n{headers}{rest}".encode()


@pytest.fixture
def connection(server):
    """A socket, and the file from which its replies are read."""
    with (
        socket.create_connection(("127.0.0.1", server.port), timeout=20) as sock,
        sock.makefile("rb") as file,
    ):
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield sock, file


def next_reply(file):
    status = int(file.readline().split()[1])
    return status, file.read(int(parse_headers(file).get("content-length", 0)))


@pytest.mark.parametrize("packet_bytes", [11, 100_000])
def test_offers_are_ignored_however_the_requests_are_split(server, connection, packet_bytes):
    sock, replies = connection
    log = server.output()
    requests = [
        (request(f"POST {RANK}", BODY), 200, b'"v1"'),
        (request("GET /healthz"), 200, b'"ok"'),
        (request(f"POST {RANK}", BODY, WEBSOCKET, chunked=True), 200, b'"v1"'),
        (request(f"POST {RANK}", BODY, headers=""), 200, b'"v1"'),
        (request("PUT /v1/items", '{"items": [{"id": "a", "features": {}}]}', chunked=True), 200, b"1"),
        (request("PATCH /v1/feeds/home/channels/videos", '{"min_share": 2}'), 422, b"min_share"),
        # A body that no route reads must not be taken for the next request.
        (request("POST /nowhere", "GET /healthz HTTP/1.1\r\n\r\n"), 404, b"Not Found"),
        (request(f"POST {RANK}", BODY, "Connection: close, upgrade\r\nUpgrade: h2c\r\n"), 200, b'"v1"'),
    ]
    stream = b"".join(text for text, _, _ in requests)
    for start in range(0, len(stream), packet_bytes):
        sock.sendall(stream[start : start + packet_bytes])
        time.sleep(0.001)

    for _, status, content in requests:
        reply = next_reply(replies)
        assert reply[0] == status, reply
        assert content in reply[1]
    assert replies.read() == b""
    assert "uvicorn" not in server.output().removeprefix(log)


def test_a_large_body_follows_an_offer_after_100_continue(connection):
    sock, replies = connection
    whole = request(f"POST {RANK}", " " * 1_000_000 + BODY, H2C + "Expect: 100-continue\r\n")
    head, separator, body = whole.partition(b"\r\n\r\n")
    sock.sendall(head + separator)
    assert next_reply(replies) == (100, b"")
    sock.sendall(body)
    assert ids_of(json.loads(next_reply(replies)[1])) == ["v0", "v1"]


def test_a_malformed_body_after_an_offer_is_refused(connection):
    sock, replies = connection
    sock.sendall(request(f"POST {RANK}", headers=H2C + "Transfer-Encoding: chunked\r\n") + b"no size\r\n")
    assert next_reply(replies)[0] == 400


@pytest.mark.parametrize("path", ["/healthz", "/readyz", "/v1/feeds", "/docs", "/static/main.js", "/nowhere"])
def test_head_gives_the_headers_of_get_and_no_body(connection, path):
    sock, replies = connection
    sock.sendall(request(f"HEAD {path}", headers="") + request(f"GET {path}", headers=""))
    status = int(replies.readline().split()[1])
    length = int(parse_headers(replies)["content-length"])

    get_status, body = next_reply(replies)
    assert (status, length) == (get_status, len(body))
    assert status == (404 if path == "/nowhere" else 200)


def test_a_refused_method_is_answered_with_all_that_the_path_takes(server):
    refused = server.http.delete("/v1/feeds/home/bounds")
    assert (refused.status_code, refused.headers["allow"]) == (405, "GET, HEAD, PATCH")
    assert refused.json()["status"] == 405
    assert server.http.head(RANK).status_code == 405

    for path, operations in bare_app().openapi()["paths"].items():
        allowed = set(server.http.request("TRACE", path).headers["allow"].split(", "))
        assert allowed >= set(map(str.upper, operations)), path
        assert ("HEAD" in allowed) == ("get" in operations), path


def test_an_old_connection_is_closed_by_a_reply_and_not_during_a_request(server):
    client = HTTPConnection("127.0.0.1", server.port, timeout=20)
    client.request("GET", "/healthz")
    young = client.getresponse()
    young.read()
    # The connection comes of age between this request's head and its body.
    client.putrequest("POST", RANK)
    client.putheader("Content-Length", len(BODY))
    client.endheaders()
    time.sleep(CONNECTION_AGE)
    client.send(BODY.encode())
    aged = client.getresponse()
    assert ids_of(json.load(aged)) == ["v0", "v1"]

    client.request("POST", RANK, BODY)
    old = client.getresponse()
    assert ids_of(json.load(old)) == ["v0", "v1"]
    assert (young.getheader("connection"), old.getheader("connection")) == (None, "close")
    client.close()
