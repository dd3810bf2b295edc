"""The dashboard in Chromium, against real processes."""

import json
import re
import signal
import subprocess
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from mirec import BoundsChange, Record
from tests.support.stack import ADMIN, API, VIEWER, running
from tests.support.waiting import wait_for

MARKUP = "<a href='/x'><img src=x onerror=alert(1)></a>"
ODD_NAMES = [MARKUP, "__proto__", "7", "tv/é", "long " * 25]
MANY_CHANNELS = ", ".join(
    f"{json.dumps(name)} = {{}}" for name in [*ODD_NAMES, *(f"c{n}" for n in range(59))]
)
USUAL_CHANNELS = "products = { min_share = 0.5 }, videos = {}, ads = { min_share = 0.05, max_share = 0.3 }"
FEEDS = f"""
[feeds.home]
horizon = "7d"
channels = {{ {USUAL_CHANNELS} }}
[feeds.edited]
update_interval = "200ms"
channels = {{ {USUAL_CHANNELS} }}
[feeds.grouped]
horizon = "3650d"
update_interval = "200ms"
channels.posts = {{}}
groups.{json.dumps(MARKUP)} = {{ match = {{ seller = "new" }}, min_share = 0.2 }}
groups.coupons = {{ match = {{ coupon = true }}, cost = "worth", max_total = 1e9 }}
[feeds.short]
horizon = "1s"
timezone = "Asia/Kolkata"
channels = {{ a = {{ min_share = 0.5 }}, b = {{}} }}
[feeds."it's new"]
channels."it's \\"$HOME\\"" = {{}}
[feeds."<b>many"]
horizon = "7d"
channels = {{ {MANY_CHANNELS} }}
"""

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("page"), FEEDS) as stack:
        stack.expose("home", {"products": 6, "videos": 2}, position=0)
        stack.expose("home", {"ads": 2}, position=1)
        stack.expose("<b>many", {MARKUP: 3, "__proto__": 1, "c58": 4}, position=0)
        yield stack


@pytest.fixture
def visit(browser, stack):
    """Yield a function that opens the page. Then check for script errors and requests to other servers."""
    contexts = []
    errors = []
    urls = []

    def open_page(feed="home", key=ADMIN, *, charts=False, **options):
        contexts.append(browser.new_context(reduced_motion="reduce", **options))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: errors.append(error))
        page.on("dialog", lambda dialog: errors.append(dialog))
        page.on("request", lambda request: urls.append(request.url))
        if not charts:
            # Plotly is slow to parse, and the page has to work without it anyway.
            page.route("**/plotly.min.js", lambda route: route.abort())
        page.goto(f"{stack.server.url}/#feed={feed}")
        if key:
            sign_in(page, key)
            expect(page.locator("#feed")).to_be_visible()
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert errors == []
    assert [url for url in urls if not url.removeprefix("blob:").startswith(stack.server.url)] == []


def sign_in(page, key):
    page.get_by_label("Key", exact=True).fill(key)
    page.keyboard.press("Enter")


def refresh(page):
    """Trigger a refresh as returning to the tab does, so that a test need not wait for the timer."""
    with page.expect_response("**/overview"):
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def row(page, channel):
    return page.locator("#channels tbody tr").filter(has=page.get_by_text(channel, exact=True))


def cell(page, channel, column):
    return row(page, channel).locator(f"[data-label='{column}']")


def test_it_asks_for_a_key_and_a_viewer_may_look_but_not_save(visit):
    page = visit(key=None)
    for key, message in [("wröng", "does not know that key"), (API, "MIREC_VIEWER_KEYS")]:
        sign_in(page, key)
        expect(page.locator("#key-error")).to_contain_text(message)
    sign_in(page, VIEWER)
    expect(page.locator("#feed")).to_be_visible()
    page.reload()

    page.get_by_role("button", name="Try other bounds").click()
    page.get_by_label("Floor of ads").fill("10")

    expect(page.locator("#estimate")).to_contain_text("no recent requests")
    expect(page.get_by_role("button", name="Save")).to_be_disabled()
    assert page.evaluate("localStorage.length") == 0


def test_it_shows_shares_bounds_positions_and_charts_live_in_both_themes(visit, stack):
    page = visit(charts=True, color_scheme="dark")

    for column, text in {"Share": "20.0%", "Floor": "5%", "Cap": "30%", "Exposures": "2"}.items():
        expect(cell(page, "ads", column)).to_have_text(text)
    expect(page.locator("#positions tbody td")).to_have_text(["75", "–", "25", "–", "–", "100"])
    for chart in ("#shares", "#prices"):
        expect(page.locator(f"{chart} .scatterlayer .trace")).to_have_count(3)
    # Plotly's own styles got past the content security policy.
    expect(page.locator("#shares .main-svg").first).to_have_css("position", "absolute")
    expect(page.locator("body")).to_have_css("background-color", "rgb(14, 17, 22)")

    page.get_by_role("button", name="Light theme").click()
    stack.expose("home", {"products": 10})

    expect(page.locator("#shares .main-svg").first).to_have_css("background-color", "rgb(255, 255, 255)")
    expect(cell(page, "ads", "Share")).to_have_text("10.0%")


def test_bounds_are_estimated_changed_and_reverted_by_keyboard(visit, stack):
    def sampled():
        stack.serve_pages("edited", {"products": 1.0, "videos": 0.5, "ads": 0.9}, 50)
        return stack.client.estimate("edited").sample_size >= 100

    wait_for(sampled, timeout=60)
    page = visit("edited")
    floor = page.get_by_label("Floor of videos")
    estimate = page.locator("#estimate")

    page.get_by_role("button", name="Change bounds").press("Enter")
    for key in ("Tab", "Tab", "6", "0"):
        page.keyboard.press(key)
    expect(estimate).to_contain_text("add up to 1.15")
    floor.fill("lots")
    expect(estimate).to_contain_text("numbers from 0 to 100")
    floor.fill("35,5 %")
    expect(estimate).to_contain_text("Utility would fall by")
    # Another operator's change arrives meanwhile. It must neither disturb this one nor be undone by it.
    stack.client.change_bounds("edited", {"ads": BoundsChange(max_share=0.25)})
    refresh(page)
    expect(cell(page, "ads", "Cap")).to_have_text("override25%")
    expect(floor).to_have_value("35,5 %")
    expect(floor).to_be_focused()
    page.keyboard.press("Enter")

    expect(cell(page, "videos", "Floor")).to_have_text("override35.5%")
    expect(page.locator("#audit li").first).to_contain_text("videos no bounds → floor 35.5%")
    assert stack.client.bounds("edited").channels["ads"].max_share == 0.25

    page.keyboard.press("Enter")
    for channel in ("videos", "ads"):
        page.get_by_role("button", name=f"Revert {channel}").press("Enter")
    page.get_by_role("button", name="Save").press("Enter")

    expect(cell(page, "videos", "Floor")).to_have_text("–")
    assert not any(channel.overridden for channel in stack.client.bounds("edited").channels.values())


def test_groups_and_budgets_are_shown_and_changed_and_a_block_is_listed(visit, stack):
    stack.client.put_items([Record("posts-0", {"coupon": True, "worth": 2.5})])

    def has_spent():
        stack.serve_pages("grouped", {"posts": 1.0}, 20)
        return stack.client.completeness("grouped").groups["coupons"].total

    wait_for(has_spent)
    stack.client.block("grouped", MARKUP)
    page = visit("grouped")
    coupons = page.locator("#totals tbody tr")

    expect(page.locator("#groups tbody th")).to_contain_text([MARKUP, "coupons"])
    expect(page.locator("#banner")).to_contain_text(f"{MARKUP} is starved")
    expect(coupons).to_contain_text("worth")
    expect(page.locator("#audit li").first).to_contain_text(f"{MARKUP} off every page")

    page.get_by_role("button", name="Change bounds").click()
    budget = page.get_by_label("Budget of coupons")
    budget.fill("5,000")
    expect(page.locator("#estimate")).to_contain_text("numbers such as 5000")
    budget.fill("2")
    page.get_by_role("button", name="Save").click()

    expect(coupons.locator("[data-label='At most']")).to_have_text("override2")
    expect(page.locator("#banner")).to_contain_text("coupons is over its budget")
    assert stack.client.bounds("grouped").groups["coupons"].max_total == 2
    stack.client.change_bounds("grouped", groups={MARKUP: BoundsChange(min_share=0)}, revert=["coupons"])


def test_the_empty_states_commands_work_when_pasted(visit, stack):
    page = visit("it's new")
    commands = page.locator("#first-steps pre").all_inner_texts()

    shell = {"MIREC_KEY": API, "PATH": "/usr/bin:/bin"}
    ranked, reported = (
        json.loads(subprocess.check_output(command, shell=True, env=shell)) for command in commands
    )

    assert (ranked["items"][0]["channel"], reported["accepted"]) == ('it\'s "$HOME"', 1)
    stack.counted("it's new", 1)
    refresh(page)
    expect(page.locator("#first-steps")).to_be_hidden()
    expect(page.locator("#channels [data-label=Share]")).to_have_text("100.0%")


def test_a_closed_window_shows_its_miss_and_downloads(visit, stack):
    page = visit("short")

    def shows_a_miss():
        stack.expose("short", {"a": 1, "b": 3})
        refresh(page)
        return "a at 50.0% of floor" in page.locator("#windows").inner_text()

    wait_for(shows_a_miss, timeout=60, interval=0.3)
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()

    assert download.value.suggested_filename == "short-windows.csv"
    assert re.search(r'"a",\d+,0.25,0.5,', download.value.path().read_text())


def test_64_channels_with_any_names_stay_text_and_fit_a_phone(visit):
    page = visit("<b>many", charts=True, viewport={"width": 360, "height": 740})

    expect(page.locator("#channels tbody th")).to_have_count(64)
    assert page.locator("#channels tbody bdi").all_text_contents()[:5] == ODD_NAMES
    expect(cell(page, "__proto__", "Share")).to_have_text("12.5%")
    page.get_by_label("Chart c58").check()
    refresh(page)
    expect(page.get_by_label("Chart c58")).to_be_focused()
    expect(page.locator("#shares-key")).to_contain_text("c58")
    expect(page.locator("#prices .scatterlayer .trace")).to_have_count(8)
    page.evaluate("Plotly.Fx.hover('prices', [{curveNumber: 0, pointNumber: 0}])")
    expect(page.locator("#prices .hoverlayer")).to_contain_text(MARKUP[:8])
    assert page.locator("main :is(a, img, b), nav b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_an_alert_is_shown_on_its_feed_and_flagged_from_the_others(visit, stack):
    stack.client.change_bounds("<b>many", {"c1": BoundsChange(min_share=0.5)})

    def starved():
        stack.serve_pages("<b>many", {"c0": 1.0}, 40)
        return stack.client.completeness("<b>many").channels["c1"].status == "starved"

    wait_for(starved, timeout=60)
    page = visit("it's new")
    tab = page.get_by_role("link", name="<b>many")
    expect(tab).to_contain_text("problem")
    wait_for(starved)
    tab.click()

    expect(page.locator("#banner")).to_contain_text("c1 is starved")
    expect(row(page, "c1")).to_contain_text("Starved")
    expect(page).to_have_title(re.compile(r"^\(!\)"))


def test_the_rarer_alerts_are_described_worst_first(visit, stack):
    overview = stack.call("GET", "/v1/feeds/home/overview").json()
    completeness = overview["status"]["completeness"]
    completeness["losses"] = [{"kind": "flushed", "detail": "Redis was emptied"}]
    completeness["channels"]["ads"] |= {"status": "catching_up", "projected_share": 0.04}
    overview["bounds"]["conflict"] = "floors add up to 1.2"
    overview["rankers"] |= {
        "pages_per_second": 90,
        "shed_per_second": 10,
        "latency": {"budget_ms": 20, "p50_ms": 3, "p99_ms": None, "within_budget": 0.9},
        "degraded": {"model_failed": 0.5, "short_page": 1},
        "model_errors": ["the graph is damaged"],
    }
    page = visit()

    page.route("**/home/overview", lambda route: route.fulfill(json=overview))
    refresh(page)

    expect(page.locator("#headline")).to_have_text("Live bounds are ignored")
    expected = ["add up to 1.2", "Redis was emptied", "refused 10.0%", "heading for 4.0%, not 5%"]
    expected += ["The graph is damaged", "10.0% took longer than 20 ms", "50% fell back to upstream order"]
    expect(page.locator("#alerts li")).to_contain_text(expected)
    expect(page.locator("#tiles")).to_contain_text("over 1 s")


def test_many_light_pages_raise_an_alert(visit, stack):
    overview = stack.call("GET", "/v1/feeds/home/overview").json()
    overview["rankers"] |= {"pages_per_second": 90, "light": 0.25}
    page = visit()

    page.route("**/home/overview", lambda route: route.fulfill(json=overview))
    refresh(page)

    expect(page.locator("#alerts")).to_contain_text("25% skipped the full model")


def test_an_archiver_that_is_short_of_disk_space_raises_an_alert(visit, stack):
    overview = stack.call("GET", "/v1/feeds/home/overview").json()
    overview["status"]["archive"] = {"logged": 0.5, "limited_by": "reserve", "free_bytes": 3e9, "error": None}
    page = visit()

    page.route("**/home/overview", lambda route: route.fulfill(json=overview))
    refresh(page)

    expect(page.locator("#banner")).to_contain_text("Only 50% of pages are logged")
    expect(page.locator("#alerts")).to_contain_text("3.0 GB free")


def test_words_that_a_later_server_knows_are_shown_as_they_are(visit, stack):
    overview = stack.call("GET", "/v1/feeds/home/overview").json()
    status = overview["status"]
    status["controller"] = "napping"
    status["completeness"]["channels"]["ads"]["status"] = "on_hold"
    status["completeness"]["losses"] = [{"kind": "eaten", "at": "", "since": None, "detail": "mice came"}]
    status["archive"] = {"logged": 0.5, "limited_by": "quota", "free_bytes": 1, "error": None}
    overview["rankers"]["degraded"] = {"no_coffee": 0.5}
    overview["drift"]["features"] = [{"feature": "price", "problem": "too_round", "share": 1}]
    overview["models"]["runs"] = [{"ended_ms": 0, "outcome": "put_off"}]
    overview["retraining"] = {"state": "warming_up"}
    page = visit()

    page.route("**/home/overview", lambda route: route.fulfill(json=overview))
    refresh(page)

    expect(row(page, "ads").locator(".status")).to_contain_text("on hold")
    expect(page.locator("#runs .outcome")).to_have_text("put off")
    expect(page.locator("#retraining")).to_have_text("warming up")
    for text in ("mice came", "archive.quota", "50% were flagged no_coffee", "price is mostly too round"):
        expect(page.locator("#banner")).to_contain_text(text)


def show_channels_with(page, stack, feed, fields):
    """Refresh the page with the feed's present overview, changed by `fields[channel]`."""
    overview = stack.call("GET", f"/v1/feeds/{quote(feed)}/overview").json()
    unmeasured = {"view_rate": None, "view_delay_seconds": None, "views_overdue": False}
    for name, channel in overview["status"]["completeness"]["channels"].items():
        channel |= unmeasured | {"status": "on_track", "projected_share": None} | fields.get(name, {})
    page.route(f"**/{quote(feed)}/overview", lambda route: route.fulfill(json=overview))
    refresh(page)


def test_view_figures_are_shown_and_an_overdue_channel_is_named_until_it_recovers(visit, stack):
    page = visit()
    products = {"view_rate": 0.62, "view_delay_seconds": 0.44}
    ads = {"view_rate": 0.004, "view_delay_seconds": 95, "views_overdue": True, "projected_share": 0.04}

    show_channels_with(page, stack, "home", {"products": products, "ads": ads})

    expect(page.locator("#headline")).to_have_text("Views of ads are overdue")
    expect(page.locator("#alerts li")).to_contain_text(
        ["its share may read too low", "ads may miss its floor"]
    )
    expect(page.locator("#channels .status")).to_have_text(["On track", "On track", "On trackViews overdue"])
    expect(row(page, "products").locator(".views")).to_have_text("62% seen · 0.4 s delay")
    expect(row(page, "ads").locator(".views")).to_have_text("0.4% seen · 1 min 35 s delay")
    expect(row(page, "videos").locator(".views")).to_have_count(0)

    show_channels_with(page, stack, "home", {"ads": {"view_rate": 0}})

    expect(page.locator("#channels .views")).to_have_text(["0.0% seen"])
    expect(page.locator("#feed")).not_to_contain_text("overdue")
    expect(page.locator("#banner")).not_to_contain_text("overdue")


def test_overdue_channels_share_one_warning_whose_names_stay_text_and_fit_a_phone(visit, stack):
    page = visit("<b>many", viewport={"width": 360, "height": 740})
    overdue = {"view_rate": 0.5, "view_delay_seconds": 1234, "views_overdue": True}
    names = [MARKUP, "__proto__", "long " * 25, "c0", "c1"]

    show_channels_with(page, stack, "<b>many", dict.fromkeys(names, overdue))

    expect(page.locator("#headline")).to_have_text(f"Views of {', '.join(names[:3])} and 2 more are overdue")
    expect(page.locator("#channels .overdue")).to_have_count(5)
    assert page.locator("main :is(a, img, b)").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") == 360


def test_it_says_which_part_is_unreachable_and_recovers_by_itself(visit, stack):
    page = visit()
    banner = page.locator("#banner")

    stack.controller.kill()
    wait_for(lambda: stack.client.completeness("home").lag_seconds > 3.1)
    refresh(page)
    expect(banner).to_contain_text("The controller is silent")
    stack.valkey.signal(signal.SIGSTOP)
    refresh(page)
    expect(banner).to_contain_text("Redis is unavailable")
    stack.valkey.signal(signal.SIGCONT)
    stack.controller.start()
    page.context.set_offline(True)
    expect(banner).to_contain_text(re.compile(r"The server is unreachable.*are \d+ s old", re.DOTALL))
    expect(row(page, "ads")).to_be_visible()
    page.context.set_offline(False)

    expect(page.locator("#live-status")).to_contain_text("Live ·")
