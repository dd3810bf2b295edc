"""The deployment that the fault tests start, break and inspect."""

import contextlib
import json
from collections import Counter

import pytest

from tests.faults.traffic import FEED, TrafficGenerator
from tests.support.controller import ONE_WINDOW
from tests.support.waiting import wait_for

SETTINGS = """
redis_url = {url}
[serving]
redis_deadline = "{deadline}"
max_queue = "10s"
[feeds.home]
horizon = "{horizon}"
update_interval = "250ms"
{feed}
[feeds.home.channels.products]
[feeds.home.channels.videos]
min_share = 0.2
[feeds.home.channels.ads]
max_share = 0.1
"""


class FaultDeployment:
    """Rankers and controllers as separate processes, on a Redis that the test provides."""

    def __init__(self, write_settings, start_command, start_server, started):
        self._write_settings = write_settings
        self._started = started
        self._start_command = start_command
        self._start_server = start_server

    def configure(self, url, *, feed="", horizon=ONE_WINDOW, deadline="2s"):
        self.config = self._write_settings(
            SETTINGS.format(url=json.dumps(url), feed=feed, horizon=horizon, deadline=deadline)
        )
        self.rankers = []

    def controller(self, *options, env=None):
        return self._start_command("controller", "--config", self.config, *options, env=env)

    def ranker(self, wait="/readyz"):
        self.rankers.append(self._start_server("serve", "--config", self.config, wait=wait))
        return self.rankers[-1]

    def traffic(self, **options):
        return self._started(TrafficGenerator(*self.rankers, **options))

    def run(self, url, **settings):
        """Start one controller, one ranker and traffic, and wait until all is healthy."""
        self.configure(url, **settings)
        controller = self.controller()
        self.ranker()
        traffic = self.traffic()
        traffic.wait_until_healthy()
        return controller, traffic

    def get(self, route):
        reply = wait_for(lambda: (reply := self.rankers[-1].http.get(f"{FEED}/{route}")).is_success and reply)
        return reply.json()

    def counts(self):
        channels = self.get("completeness")["channels"]
        return Counter({name: channel["exposures"] for name, channel in channels.items()})

    def losses(self):
        return {loss["kind"] for loss in self.get("completeness")["losses"]}

    def assert_counts(self, expected):
        """Assert that the controller's exposure counts equal `expected`.

        It waits until the stream has been read to its end, so that overcounting shows as well as
        undercounting.
        """
        with contextlib.suppress(AssertionError):
            wait_for(lambda: self.counts().total() >= expected.total(), timeout=30)
        reached = self.get("completeness")["updated_at"]
        wait_for(
            lambda: (now := self.get("completeness"))["updated_at"] > reached and now["lag_seconds"] < 0.5
        )
        assert expected.total() > 0
        assert self.counts() == expected

    def resend(self, events):
        for start in range(0, len(events), 5000):
            batch = {"events": events[start : start + 5000]}
            wait_for(lambda batch=batch: self.rankers[-1].http.post(f"{FEED}/events", json=batch).is_success)


@pytest.fixture
def deployment(write_settings, start_command, start_server, started):
    return FaultDeployment(write_settings, start_command, start_server, started)
