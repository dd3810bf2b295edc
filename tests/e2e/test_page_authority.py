"""The served page decides what its events count as, and no accepted event is lost. On real processes."""

import time

import pytest

from mirec.settings import FeedSettings
from mirec.store.events import remembered_ms
from tests.support.calls import offered, rank, scores_of
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS
from tests.support.waiting import wait_for

FEED = "/v1/feeds/home"
KEYS = {"MIREC_ADMIN_KEYS": "secret", "MIREC_API_KEYS": "unused", "MIREC_CLIENT_KEYS": "public"}


@pytest.fixture
def up(start_server, write_settings):
    """Start `mirec up` with these lines in the feed's table. Each start finds the data of the last."""

    def start(feed):
        config = write_settings(f'{GENEROUS_TIMEOUTS}[feeds.home]\nupdate_interval = "250ms"\n{feed}')
        server = start_server("up", "--config", config, env=KEYS)
        server.http.headers["Authorization"] = "Bearer secret"
        wait_for(
            lambda: not rank(server.http, channels={"products": offered("p", 10)}, shadow=True)["degraded"]
        )
        return server

    return start


def views_of(page, **fields):
    slots = [{"request_id": page["request_id"], "item_id": item["id"]} for item in page["items"]]
    return [{"type": "exposure", **slot, **fields} for slot in slots]


def report(server, events, key="secret"):
    headers = {"Authorization": f"Bearer {key}"}
    reply = server.http.post(f"{FEED}/events", json={"events": events}, headers=headers)
    assert reply.status_code == 202, reply.text
    return reply.json()


def settled(server, exposures):
    """The open window, once it has this many exposures and all that was sent has been read."""

    def read():
        return server.http.get(f"{FEED}/completeness").json()

    reached = wait_for(lambda: (window := read())["exposures"] >= exposures and window, timeout=30)
    return wait_for(lambda: (now := read())["updated_at"] > reached["updated_at"] and now)


def test_an_exposure_counts_in_the_channel_that_served_it_whatever_it_names(up):
    server = up('horizon = "3650d"\nchannels = {products = {}, ads = {max_share = 0.1}}')
    ads = [{"id": f"a{n}", "score": 2} for n in range(10)]
    served = 0
    for _ in range(300):
        page = rank(server.http, channels={"products": offered("p", 10), "ads": ads})
        served += sum(item["channel"] == "ads" for item in page["items"])
        report(server, views_of(page, channel="products", position=99))
    channels = settled(server, 3000)["channels"]
    assert (channels["ads"]["exposures"], channels["products"]["exposures"]) == (served, 3000 - served)
    assert 0 < served <= 300


def test_views_of_pages_served_under_another_number_of_partitions_all_count(up):
    feed = """horizon = "3650d"
    channels = {products = {}}
    groups.coupons = {match = {coupon = true}, cost = "worth", max_total = 1e6}
    """
    server = up(feed)
    channels = {"products": offered("p", 10, coupon=True, worth=2)}
    pages = [rank(server.http, channels=channels) for _ in range(90)]
    assert sum(len(page["items"]) for page in pages) == 900
    server.stop()
    server = up(feed + "partitions = 4")
    for start, key, fields in (
        (0, "public", {}),
        (30, "secret", {}),
        (60, "secret", {"channel": "products"}),
    ):
        events = [event for page in pages[start : start + 30] for event in views_of(page, **fields)]
        assert report(server, events, key) == {"accepted": 300, "rejected": []}
    window = settled(server, 900)
    assert (window["exposures"], window["groups"]["coupons"]["total"], window["losses"]) == (900, 1800, [])


def test_late_exposures_are_refused_with_or_without_a_timestamp_and_mark_their_window(up):
    server = up('horizon = "3650d"\nlate_events = "2s"\nchannels = {products = {}}')
    resent, held = (rank(server.http, channels={"products": offered("p", 10)}) for _ in range(2))
    assert report(server, views_of(resent, channel="products"))["accepted"] == 10
    late = views_of(held, channel="products", timestamp=time.time())[:7]
    assert settled(server, 10)["losses"] == []
    time.sleep(2.1)
    rejected = report(server, late + views_of(resent, channel="products"))["rejected"]
    assert [each["cause"] for each in rejected] == ["late"] * 17
    (loss,) = wait_for(lambda: settled(server, 10)["losses"])
    assert (loss["kind"], settled(server, 10)["exposures"]) == ("late", 10)


def test_clicks_that_come_after_their_pages_are_forgotten_reach_counts_arms_and_live_learning(up):
    server = up(
        f"""horizon = "3650d"
        model = "{DEMO_BUNDLE}"
        late_events = "2s"
        channels = {{products = {{}}, videos = {{}}}}
        experiments.launch = {{control = "all", arms = {{all = {{}}}}}}
        """
    )

    def serve(*items, **fields):
        return rank(server.http, channels={"products": [{"id": item} for item in items]}, **fields)

    def score(item):
        return scores_of(serve(item, shadow=True))[item]

    clicks = []
    for number in range(60):
        page = serve("good", "poor", user={"id": f"u{number}"})
        report(server, views_of(page))
        if number % 5:
            clicks.append({"type": "click", "request_id": page["request_id"], "item_id": "good"})
    wait_for(lambda: score("good") < 0.99 * score("unseen"))
    # Half of them name only their user. The last page is forgotten once its marker has expired.
    for number, click in zip((n for n in range(60) if n % 5), clicks, strict=True):
        if number % 2:
            click |= {"request_id": None, "user_id": f"u{number}"}
    time.sleep(remembered_ms(FeedSettings(channels={"products": {}}, late_events=2)) / 1000 + 2)
    for _ in range(2):
        assert report(server, clicks) == {"accepted": 48, "rejected": []}

    def counted():
        arm = server.http.get(f"{FEED}/experiments/launch").json()["arms"]["all"]
        in_arm = round(arm["metrics"]["click_count"]["value"] * arm["users"])
        return settled(server, 120)["channels"]["products"]["clicks"], in_arm

    assert wait_for(lambda: min(counts := counted()) >= 48 and counts, timeout=90) == (48, 48)
    wait_for(lambda: score("good") > 2 * score("unseen") > 2 * score("poor"))
