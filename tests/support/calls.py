"""Helpers that build rank requests, send them over HTTP and read the replies."""

import json
import socket
from contextlib import ExitStack
from http.client import HTTPResponse

import httpx
import psutil

from tests.support.waiting import wait_for


def rank(http, feed="home", **body):
    """Send a rank request that must succeed, and return the decoded reply."""
    response = http.post(f"/v1/feeds/{feed}/rank", json=body)
    assert response.status_code == 200, response.text
    return response.json()


def ids_of(reply):
    return [item["id"] for item in reply["items"]]


def scores_of(reply):
    return {item["id"]: item["score"] for item in reply["items"]}


def offered(prefix, count, **features):
    """Return `count` candidates with ids `prefix`0, `prefix`1, ... and descending scores."""
    return [{"id": f"{prefix}{n}", "score": 1 / (n + 1), "features": features or None} for n in range(count)]


def new_connection(server):
    """Return a client with its own connection. Successive connections go to the workers round robin."""
    return httpx.Client(base_url=server.url, timeout=20, trust_env=False)


def send_request(server, target, body, connection=None):
    """Send a request, such as "GET /healthz", without waiting. Return its socket, for `read_reply`."""
    connection = connection or socket.create_connection(("127.0.0.1", server.port), timeout=30)
    text = json.dumps(body)
    connection.sendall(
        f"{target} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()
    )
    return connection


def read_reply(connection):
    """Return the status, the headers and the body."""
    with HTTPResponse(connection) as response:
        response.begin()
        return response.status, response.headers, response.read()


def burst(server, calls):
    """Send (target, body) pairs to a server's one worker, and return their replies.

    The worker is stopped meanwhile, so that they all arrive at once however fast the machine is.
    """
    (worker,) = psutil.Process(server.pid).children()
    with ExitStack() as stack:
        address = "127.0.0.1", server.port
        connections = [stack.enter_context(socket.create_connection(address, timeout=30)) for _ in calls]
        wait_for(lambda: len(worker.net_connections("tcp")) > len(calls))
        worker.suspend()
        try:
            for connection, call in zip(connections, calls, strict=True):
                send_request(server, *call, connection)
        finally:
            worker.resume()
        return list(map(read_reply, connections))
