"""Load shedding on a real server."""

import json
import signal
import socket
from collections import Counter
from http.client import HTTPResponse

import psutil

from tests.support.calls import offered, rank
from tests.support.waiting import wait_for

SETTINGS = '[serving]\nmax_queue = "1ms"\n[feeds.home.channels.videos]\n'


def test_a_flood_is_shed_with_retry_after_while_events_and_health_get_through(
    start_server, write_settings, valkey
):
    server = start_server("serve", "--config", write_settings(SETTINGS), env={"MIREC_REDIS_URL": valkey.url})
    (worker,) = psutil.Process(server.pid).children()
    page = {"user": {"id": "u"}, "channels": {"videos": offered("v", 300)}}
    event = {"type": "exposure", "request_id": "r", "item_id": "v", "channel": "videos"}
    calls = [("POST /v1/feeds/home/rank", page)] * 100
    calls += [("POST /v1/feeds/home/events", {"events": [event]}), ("GET /healthz", {})] * 5
    connections = [socket.create_connection(("127.0.0.1", server.port), timeout=30) for _ in calls]
    wait_for(lambda: len(worker.net_connections("tcp")) > len(calls))

    # Send while the worker is stopped, so that the requests all arrive at once however fast the machine is.
    worker.send_signal(signal.SIGSTOP)
    for connection, (target, body) in zip(connections, calls, strict=True):
        text = json.dumps(body)
        connection.sendall(
            f"{target} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode()
        )
    worker.send_signal(signal.SIGCONT)

    outcomes = Counter()
    for connection, (target, _) in zip(connections, calls, strict=True):
        with connection, HTTPResponse(connection) as response:
            response.begin()
            outcomes[target.rpartition("/")[2], response.status, response.getheader("Retry-After")] += 1
    assert outcomes.keys() == {
        ("rank", 200, None),
        ("rank", 503, "1"),
        ("events", 202, None),
        ("healthz", 200, None),
    }
    shed = outcomes["rank", 503, "1"]
    assert (
        f'mirec_rank_requests_total{{feed="home",outcome="shed"}} {shed}.0'
        in server.http.get("/metrics").text
    )
    assert len(rank(server.http, **page)["items"]) == 10
