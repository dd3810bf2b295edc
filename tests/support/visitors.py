"""Visitors who scroll a feed in sessions, and keep their own count of all that the feed accepted."""

import contextlib
import itertools
import random
import re
import threading
from collections import Counter, defaultdict

import httpx

from tests.support.waiting import wait_for

FEED = "/v1/feeds/home"
KEYS = {"MIREC_ADMIN_KEYS": "secret", "MIREC_API_KEYS": "unused"}
CHANNELS = "products", "videos"
GROUPS = 'groups.coupons = {match = {coupon = true}, cost = "worth", max_total = 1e12}\n'
EXPERIMENT = """
[feeds.home.experiments.launch]
control = "plain"
arms = {plain = {}, mixed = {channels.videos.min_share = 0.4}}
"""


class Visitors:
    """Sends an event until it is answered, and every third batch twice. Events name only their slot.

    `tallies` holds, by arm, the accepted exposures of each channel, `coupons` (their worth), `clicks` and
    `purchases` (their value).
    """

    def __init__(self, *servers, key=None, names_channel=False):
        self.pages = []
        self.accepted = []
        self.rejected = []
        self.statuses = Counter()
        self.tallies = defaultdict(Counter)
        self.sessions = defaultdict(list)
        self._names_channel = names_channel
        self._key = key
        self._random = random.Random(0)
        self._unsent = []
        self._stopping = threading.Event()
        self._threads = []
        self.use(*servers)

    def use(self, *servers):
        """Send to these from now on. Each call has a new connection, so that it may reach any worker."""
        self._urls = [server.url for server in servers]

    def start(self):
        self._stopping.clear()
        self._threads = [
            threading.Thread(target=self._repeat, args=[step], daemon=True)
            for step in (self._visit, self.report)
        ]
        for thread in self._threads:
            thread.start()
        return self

    def stop(self):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def finish(self):
        self.stop()
        wait_for(lambda: self.report() or not self._unsent, timeout=60)

    def wait_for_pages(self, count=20, allowed=frozenset()):
        """Wait for this many more pages with no flags but those `allowed`, and for more accepted events."""
        pages, events = len(self.pages), len(self.accepted)
        wait_for(
            lambda: sum(allowed >= set(page["degraded"]) for page in self.pages[pages:]) >= count, timeout=60
        )
        wait_for(lambda: len(self.accepted) > events, timeout=60)

    def page(self, number):
        """Ask for a page. Return its events for `queue`, or None if it failed."""
        draw = self._random
        channels = {
            name: [
                {
                    "id": f"{name}{n}",
                    "score": draw.random(),
                    "features": {"coupon": n % 4 == 0, "worth": n % 7},
                }
                for n in draw.sample(range(80), 30)
            ]
            for name in CHANNELS
        }
        session = f"s{number // 3}"
        body = {"user": {"id": f"u{number // 3}"}, "session_id": session, "channels": channels}
        reply = self._post("rank", body, "secret")
        if reply is None or reply.status_code != 200:
            return None
        page = reply.json()
        self.pages.append(page)
        self.sessions[session].append(page)
        events = []
        for item in page["items"][: draw.randint(3, 10)]:
            slot = {"request_id": page["request_id"], "item_id": item["id"]}
            slot |= {"channel": item["channel"]} if self._names_channel else {}
            n = int(item["id"].removeprefix(item["channel"]))
            events.append(
                ({"type": "exposure", **slot}, {item["channel"]: 1, "coupons": n % 7 * (n % 4 == 0)})
            )
            if draw.random() < 0.2:
                events.append(({"type": "click", **slot}, {"clicks": 1}))
                if not self._key and draw.random() < 0.5:
                    events.append(({"type": "purchase", "value": n, **slot}, {"purchases": n}))
        return [(event, page.get("arm"), adds) for event, adds in events]

    def queue(self, events):
        self._unsent += events

    def resend(self):
        for start in range(0, len(self.accepted), 500):
            reply = self._post("events", {"events": self.accepted[start : start + 500]}, "secret")
            assert reply.json()["rejected"] == []

    def total(self):
        return sum(self.tallies.values(), Counter())

    def _repeat(self, step):
        for number in itertools.count(3 * len(self.pages)):
            if self._stopping.wait(0.02):
                return
            step(number)

    def _visit(self, number):
        self.queue(self.page(number) or [])

    def report(self, number=1):
        batch = self._unsent[:500]
        for _ in range(1 + (number % 3 == 0) if batch else 0):
            reply = self._post("events", {"events": [event for event, *_ in batch]}, self._key or "secret")
            self.statuses[reply and reply.status_code] += 1
        if not batch or reply is None or reply.status_code != 202:
            return
        del self._unsent[: len(batch)]
        rejected = {each["index"] for each in reply.json()["rejected"]}
        self.rejected += [batch[index][0] for index in rejected]
        lost = {event["request_id"] for event in self.rejected}
        for index, (event, arm, adds) in enumerate(batch):
            # An action is accepted whether or not its page is known.
            if index not in rejected and event["request_id"] not in lost:
                self.accepted.append(event)
                self.tallies[arm].update(adds)

    def _post(self, route, body, key):
        url = f"{self._random.choice(self._urls)}{FEED}/{route}"
        headers = {"Authorization": f"Bearer {key}"}
        with contextlib.suppress(httpx.TransportError), httpx.Client(verify=False, trust_env=False) as http:
            return http.post(url, json=body, headers=headers, timeout=20)
        return None


def counted(server):
    """What the open window has, in the words of `Visitors.tallies`."""
    return _in_window(_get(server, "completeness"))


def counted_by_arm(server):
    """By arm, what the report of `EXPERIMENT` has, with the `coupons` of the arm's own window."""
    tallies = {}
    for name, arm in _get(server, "experiments/launch")["arms"].items():
        own = _in_window(arm["completeness"]) if arm["completeness"] else Counter()
        reported = {channel: round(share * arm["exposures"]) for channel, share in arm["shares"].items()}
        for word, metric in (("clicks", "click_count"), ("purchases", "purchase_value")):
            reported[word] = round((arm["metrics"].get(metric, {}).get("value") or 0) * arm["users"])
        tallies[name] = (
            +Counter(reported, coupons=own["coupons"]),
            +Counter({each: own[each] for each in CHANNELS}),
        )
    return tallies


def assert_exact(server, visitors, *, groups=True, arms=True):
    """Wait until the window, and each arm's report and own window, have what the visitors counted."""
    ignored = Counter(purchases=10**9, coupons=0 if groups else 10**9)
    expected = visitors.total() - ignored
    by_arm = {
        name: (+tally, +Counter({each: tally[each] for each in CHANNELS}))
        for name, tally in visitors.tallies.items()
    }
    assert expected["clicks"] > 0
    with contextlib.suppress(AssertionError):
        wait_for(
            lambda: counted(server) == expected and (not arms or counted_by_arm(server) == by_arm), timeout=40
        )
    # Anything that is counted twice would come after that.
    reached = _get(server, "completeness")["updated_at"]
    wait_for(
        lambda: (now := _get(server, "completeness"))["updated_at"] > reached and now["lag_seconds"] < 0.5
    )
    assert counted(server) == expected, (counted(server), expected)
    assert not arms or counted_by_arm(server) == by_arm, (counted_by_arm(server), by_arm)


def learned(server):
    """How many events live learning has had, as one worker knows it."""
    metrics = server.http.get("/metrics", headers={"Authorization": "Bearer secret"}).text
    return float(re.search(r'^mirec_live_events{feed="home"} (.*)', metrics, re.M)[1])


def _in_window(window):
    channels = window["channels"]
    coupons = window.get("groups", {}).get("coupons", {}).get("total", 0)
    clicks = sum(each["clicks"] for each in channels.values())
    return +Counter(
        {name: each["exposures"] for name, each in channels.items()}, coupons=coupons, clicks=clicks
    )


def _get(server, route):
    headers = {"Authorization": "Bearer secret"}
    return wait_for(
        lambda: (reply := server.http.get(f"{FEED}/{route}", headers=headers)).is_success and reply
    ).json()
