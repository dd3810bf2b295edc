"""Runs Valkey, a controller and a ranker with all three kinds of key. A test can stop each process."""

import secrets
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from mirec import Candidate, Client, Event, RankRequest
from tests.support.processes import GENEROUS_TIMEOUTS, MIREC, Process, Server, Valkey
from tests.support.waiting import wait_for

API = "api-secret"
VIEWER = "viewer-secret"
ADMIN = "admin-secret"
_KEYS = {"MIREC_API_KEYS": API, "MIREC_VIEWER_KEYS": VIEWER, "MIREC_ADMIN_KEYS": ADMIN}


@dataclass
class Stack:
    """The running processes, and a client that has the admin key."""

    valkey: Valkey
    controller: Process
    server: Server
    client: Client

    def call(self, method, path, key=ADMIN, **options):
        """Send an HTTP request with this key, or with none if `key` is None."""
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        return self.server.http.request(method, path, headers=headers, **options)

    def expose(self, feed, counts, **fields):
        """Report `counts[channel]` exposures of each channel, and return the events."""
        events = [
            Event("exposure", secrets.token_hex(8), "item", channel, **fields)
            for channel, count in counts.items()
            for _ in range(count)
        ]
        assert self.client.report(feed, events).accepted == len(events)
        return events

    def counted(self, feed, exposures):
        """Wait until the open window has exactly this many exposures, and return its completeness."""
        return wait_for(
            lambda: (completeness := self.client.completeness(feed)).exposures == exposures and completeness
        )

    def serve_pages(self, feed, scores, pages):
        """Offer ten candidates of each channel at its score, and report the whole of each page as seen."""
        lists = {name: [Candidate(f"{name}-{n}", score) for n in range(10)] for name, score in scores.items()}
        replies = [self.client.rank(feed, RankRequest(lists)) for _ in range(pages)]
        seen = [(page.request_id, item) for page in replies for item in page.items]
        self.client.report(
            feed,
            [
                Event("exposure", request_id, item.id, item.channel, item.position)
                for request_id, item in seen
            ],
        )


@contextmanager
def running(folder, feeds, **variables):
    """Start the processes with `feeds` as their TOML settings, and yield once every feed has a controller."""
    config = folder / "mirec.toml"
    config.write_text(GENEROUS_TIMEOUTS + feeds)
    with ExitStack() as cleanup:
        valkey = Valkey(folder / "valkey")
        cleanup.callback(valkey.stop)
        env = {**_KEYS, "MIREC_REDIS_URL": valkey.url, **variables}
        controller = Process([*MIREC, "controller", "--config", config], folder / "controller.log", env)
        cleanup.callback(controller.stop)
        server = Server("serve", "--config", config, log=folder / "serve.log", env=env)
        cleanup.callback(server.stop)
        server.wait_until_ready()
        stack = Stack(
            valkey, controller, server, cleanup.enter_context(Client(server.url, ADMIN, deadline=20))
        )
        for feed in stack.client.feeds():
            wait_for(lambda name=feed.name: _controller_is_running(stack, name), timeout=60)
        yield stack


def _controller_is_running(stack, feed):
    return stack.call("GET", f"/v1/feeds/{feed}/overview").json()["status"]["controller"] == "running"
