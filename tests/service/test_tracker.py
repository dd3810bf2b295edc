"""tracker.js in Chromium: on a shop's page at another origin, and in the demo's feed."""

import pytest
from playwright.sync_api import expect

from tests.support.calls import offered
from tests.support.waiting import wait_for
from tests.support.website import received, website

SETTINGS = """
allowed_origins = ["http://localhost:*"]
[feeds.home]
client_values = {purchase = 100}
channels = {products = {}}
"""
ENV = {"MIREC_API_KEYS": "secret", "MIREC_CLIENT_KEYS": "public"}
API = {"Authorization": "Bearer secret"}


@pytest.fixture(scope="module")
def shop():
    with website() as shop:
        yield shop


class Visit:
    """A served page of ten items, in a viewport 1,000 pixels high, with a clock that the test moves."""

    def __init__(self, context, server, shop, valkey, height):
        self._valkey = valkey
        request = {"user": {"id": "u"}, "channels": {"products": offered("p", 10)}}
        reply = server.http.post("/v1/feeds/home/rank", json=request, headers=API).json()
        self.request_id = reply["request_id"]
        item = f'<div id="ID" data-mirec-item="ID" style="height: {height}px"><b>Item</b></div>'
        items = "".join(item.replace("ID", each["id"]) for each in reply["items"])
        script = f'<script src="{server.url}/static/tracker.js" data-feed="home" data-key="public"></script>'
        shop.pages["/next"] = script
        body = f'<body style="margin: 0"><div data-mirec-request="{self.request_id}">{items}</div>'
        shop.pages["/feed"] = f"<!doctype html>{script}{body}"
        self.site = f"http://localhost:{shop.server_port}"
        self.page = context.new_page()
        # The visitor's clock is years behind.
        self.page.clock.install(time="2020-01-01T00:00:00Z")
        self.page.clock.pause_at("2020-01-01T01:00:00Z")
        self.page.goto(f"{self.site}/feed")

    def wait(self, milliseconds):
        """Let the browser report what is visible, and then let time pass."""
        self.page.evaluate(
            """() => new Promise((done) => {
                 const observer = new IntersectionObserver(() => done(observer.disconnect()));
                 observer.observe(document.body);
               })"""
        )
        self.page.clock.run_for(milliseconds)

    def received(self):
        return received(self._valkey, self.request_id)

    def expect(self, *events, step_ms=0):
        def have_arrived():
            self.page.clock.run_for(step_ms)
            return len(set(self.received())) >= len(events)

        wait_for(have_arrived)
        assert set(self.received()) == set(events)


@pytest.fixture
def visit(browser, server, shop, shared_valkey):
    context = browser.new_context(viewport={"width": 800, "height": 1000})
    errors = []
    context.on("weberror", lambda error: errors.append(error.error))
    yield lambda height: Visit(context, server, shop, shared_valkey, height)
    context.close()
    assert errors == []


def seen(*numbers):
    return [("exposure", f"p{number}") for number in numbers]


def test_an_item_is_seen_once_half_of_it_was_visible_for_a_second(visit):
    # The fourth item is a third visible.
    feed = visit(300)
    requests = []
    feed.page.on("request", lambda request: requests.append(request.method))
    feed.wait(2000)
    feed.expect(*seen(0, 1, 2))
    assert requests == ["POST"]
    # Items 4 to 6 are passed too quickly, twice.
    for top, milliseconds in ((1100, 900), (0, 100), (1100, 900), (2000, 2000), (0, 2000)):
        feed.page.evaluate(f"scrollTo(0, {top})")
        feed.wait(milliseconds)
    feed.expect(*seen(0, 1, 2, 7, 8, 9), step_ms=100)
    assert len(feed.received()) == 6


def test_tall_added_and_reused_elements_are_tracked(visit):
    feed = visit(3000)
    feed.wait(2000)
    feed.page.evaluate("p0.dataset.mirecItem = 'p5'")
    feed.wait(2000)
    feed.page.evaluate("""p0.insertAdjacentHTML("beforebegin", '<p><a data-mirec-item="p8">New</a></p>')""")
    feed.wait(2000)
    feed.expect(*seen(0, 5, 8), step_ms=100)


def test_leaving_flushes_a_click_which_implies_a_view_and_joins_the_history(visit, server):
    feed = visit(300)
    feed.page.locator("#p1 b").click()
    feed.page.locator("#p2 b").click(button="right")
    feed.page.evaluate("mirecTracker.report('purchase', p1, 19.9)")
    feed.page.goto("about:blank")
    feed.expect(("click", "p1"), ("purchase", "p1"), *seen(1))
    assert "p1" in server.http.get("/v1/users/u", headers=API).json()["history"]


def test_a_refused_or_lost_batch_is_sent_again(visit):
    feed = visit(3000)
    headers = {"Access-Control-Allow-Origin": "*", "Retry-After": "1"}
    failures = [
        lambda route: route.abort(),
        *(
            lambda route, status=status: route.fulfill(status=status, headers=headers)
            for status in (503, 429)
        ),
    ]
    feed.page.route("**/events?*", lambda route: failures.pop()(route) if failures else route.continue_())
    feed.wait(1000)
    feed.expect(*seen(0), step_ms=1000)
    assert failures == []


def test_what_an_offline_page_could_not_send_is_sent_by_the_next(visit):
    feed = visit(3000)
    # Not `set_offline`, with which Chromium may go online for a moment as it leaves a page.
    feed.page.evaluate("void Object.defineProperty(navigator, 'onLine', {value: false})")
    feed.page.locator("#p0 b").click()
    feed.page.goto("about:blank")
    assert feed.received() == []
    feed.page.goto(f"{feed.site}/next")
    feed.expect(("click", "p0"), *seen(0), step_ms=100)
    assert feed.page.evaluate("localStorage.length") == 0


def test_what_a_leaving_page_may_not_send_at_once_is_sent_by_the_next(visit):
    feed = visit(3000)
    # Together they are over the 64 KiB that may outlive a page.
    actions = [f"{number} {'é' * 200}" for number in range(150)]
    feed.page.evaluate("(actions) => actions.forEach((each) => mirecTracker.report(each, p0))", actions)
    feed.page.goto(f"{feed.site}/next")
    feed.expect(*((action, "p0") for action in actions), *seen(0), step_ms=100)


def test_a_batch_that_fails_while_the_page_is_put_away_is_kept(visit):
    feed = visit(3000)
    feed.page.route("**/events?*", lambda route: route.abort(), times=1)
    feed.page.locator("#p0 b").click()
    feed.page.evaluate("dispatchEvent(new Event('pagehide'))")
    wait_for(lambda: feed.page.evaluate("localStorage.length"))
    feed.page.goto(f"{feed.site}/next")
    feed.expect(("click", "p0"), *seen(0), step_ms=100)


def test_the_demos_feed_scrolls_and_its_views_and_clicks_are_counted(browser, start_server, tmp_path):
    demo = start_server("demo", "--no-traffic", "--data-dir", tmp_path / "demo")
    link = f"{demo.url}/static/demo-feed.html"
    wait_for(lambda: link in demo.output())
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(link)
        items = page.locator(".item")
        expect(items.first).to_contain_text("Seen", timeout=30_000)
        items.nth(9).click()
        expect(items.nth(10)).to_be_attached(timeout=30_000)

        def is_all_counted():
            window = demo.http.get("/v1/feeds/home/completeness").json()
            clicks = sum(channel["clicks"] for channel in window["channels"].values())
            return page.locator("#totals").inner_text() == f"{window['exposures']} seen · {clicks} clicked"

        wait_for(is_all_counted)
        user = page.evaluate("sessionStorage.demoUser")
        assert demo.http.get(f"/v1/users/{user}").json()["history"] == [
            items.nth(9).get_attribute("data-mirec-item")
        ]
