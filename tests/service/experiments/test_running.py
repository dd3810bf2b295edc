"""Shadow requests and experiments, on a real ranker, controller and Valkey."""

import json
import random
import shutil

import pytest
from playwright.sync_api import expect

from mirec import ApiError, Candidate, Event, PlacedItem, RankRequest, User
from mirec.bundle import load_bundle
from tests.support.paths import DEMO_BUNDLE, RELEASED_DEMO_BUNDLE
from tests.support.processes import run_mirec
from tests.support.stack import ADMIN, API, VIEWER, running
from tests.support.waiting import wait_for

ODD = "<b>né</b> & co"
FEEDS = f"""
[feeds.plain]
horizon = "3650d"
count = "served"
channels = {{products = {{}}, ads = {{max_share = 0.1}}}}

[feeds.home]
horizon = "3650d"
log_sample = 0
channels = {{products = {{}}, videos = {{}}, ads = {{max_share = 0.1}}}}
[feeds.home.experiments.launch]
control = "today"
arms.today.blend = "incumbent"
arms.slots = {{blend = "fixed", slots = ["videos", "products", "ads"]}}
arms."{ODD}".channels.videos.max_per_page = 1

[feeds.models]
model = "{DEMO_BUNDLE}"
channels = {{products = {{}}, videos = {{}}, ads = {{}}}}
[feeds.models.experiments.next]
control = "same"
arms = {{same = {{}}, older.model = "older", doubled.weights.click = 2}}
"""
CHANNELS = {
    name: [Candidate(f"{name[0]}{rank}", score / (1 + rank)) for rank in range(10)]
    for name, score in {"products": 0.1, "videos": 0.9, "ads": 0.001}.items()
}
OWN_PAGE = [PlacedItem("p3", "products"), PlacedItem("not offered", "videos"), PlacedItem(7, "products")]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiments")
    shutil.copytree(RELEASED_DEMO_BUNDLE, folder / "older")
    with running(folder, FEEDS) as stack:
        yield stack
    assert "Traceback" not in stack.server.output() + stack.controller.output()


def rank(stack, user, feed="home", **fields):
    fields = {"user": User(user), "incumbent": OWN_PAGE, "page_size": 4, **fields}
    return stack.client.rank(feed, RankRequest(CHANNELS, **fields))


def ids(reply):
    return [item.id for item in reply.items]


def user_in(stack, arm, feed="home"):
    return next(user for user in map(str, range(99)) if rank(stack, user, feed, shadow=True).arm == arm)


def logged(stack, feed):
    entries = stack.valkey.client.xrange(f"mirec:v1:{{feed/{feed}/0}}:pages")
    return [json.loads(fields[b"v1"]) for _, fields in entries]


def test_a_shadow_request_gets_the_real_page_and_leaves_no_trace(stack):
    channels = {"products": CHANNELS["products"], "ads": [Candidate(f"a{n}", 1) for n in range(10)]}

    def page(**fields):
        return stack.client.rank("plain", RankRequest(channels, "r", "s", User("u"), **fields))

    shadows = [ids(page(shadow=True)) for _ in range(30)]
    assert stack.valkey.client.keys("*session*") == []
    # Had the shadows been counted, the cap would now allow fewer ads, and the session none of these items.
    assert shadows == [ids(page())] * 30
    assert any(item.startswith("a") for item in shadows[0])
    stack.counted("plain", 10)
    assert (
        len(wait_for(lambda: logged(stack, "plain"))) == len(stack.valkey.client.keys("*plain*served*")) == 1
    )


def test_each_arm_serves_its_own_kind_of_page(stack):
    own, fixed, blended = (rank(stack, user_in(stack, arm), shadow=True) for arm in ("today", "slots", ODD))
    assert [(item.id, item.channel, item.position) for item in own.items] == [
        ("p3", "products", 0),
        ("not offered", "videos", 1),
        ("7", "products", 2),
    ]
    assert (own.experiment, own.degraded, own.model) == ("launch", [], None)
    assert ids(fixed) == ["v0", "p0", "a0", "v1"]
    assert ids(blended) == ["v0", "p0", "p1", "p2"]


@pytest.mark.parametrize(
    ("incumbent", "field"),
    [
        (None, "incumbent"),
        ([{"id": "x", "channel": "news"}], "incumbent[0].channel"),
        ([{"id": "", "channel": "ads"}], "incumbent[0].id"),
        ([{"id": 1, "channel": "ads"}, {"id": "1", "channel": "videos"}], "incumbent[1].id"),
        ([{"id": n, "channel": "ads"} for n in range(101)], "incumbent"),
    ],
)
def test_a_bad_incumbent_is_refused_by_its_field(stack, incumbent, field):
    body = {"user": {"id": user_in(stack, "today")}, "channels": {}, "incumbent": incumbent}
    reply = stack.call("POST", "/v1/feeds/home/rank", json=body)
    assert (reply.status_code, reply.json()["field"]) == (422, field)


def test_a_shadow_with_no_incumbent_gets_mirecs_page(stack):
    reply = rank(stack, user_in(stack, "today"), shadow=True, incumbent=None)
    assert (ids(reply), reply.arm) == (["v0", "v1", "v2", "v3"], None)


def test_an_arm_scores_with_its_own_model_or_weights_and_its_pages_are_logged_with_it(stack):
    older = load_bundle(RELEASED_DEMO_BUNDLE).id
    newer = load_bundle(DEMO_BUNDLE).id
    # Requests that name no user get the same scores, and are assigned one by one.
    pages = [rank(stack, None, "models", request_id=f"r{n}", timestamp=1e9) for n in range(20)]
    by_arm = {page.arm: page for page in pages}
    assert {arm: page.model for arm, page in by_arm.items()} == {
        "same": newer,
        "older": older,
        "doubled": newer,
    }
    assert by_arm["doubled"].items[0].score == pytest.approx(2 * by_arm["same"].items[0].score)
    wait_for(lambda: len(logged(stack, "models")) == 20)
    assert [(each["experiment"], each["arm"]) for each in logged(stack, "models")] == [
        ("next", page.arm) for page in pages
    ]

    # Both models learn live, each from its own pages.
    stack.client.report("models", [Event("click", page.request_id, page.items[0].id) for page in pages])
    wait_for(lambda: len(stack.valkey.client.keys("*models*:live/*/increments")) == 2)


def test_the_report_has_all_traffic_and_is_shown_and_steered_in_every_way(stack, browser):
    chance = random.Random(0)
    sent = {arm: {"users": set(), "pages": 0, "exposures": 0, "clicks": 0} for arm in ("today", "slots", ODD)}
    events = []
    for number in range(700):
        page = rank(stack, f"u{number % 500}", session_id=f"s{number}")
        clicked = [item for item in page.items if chance.random() < (0.6 if page.arm == ODD else 0.2)]
        events += [Event("exposure", page.request_id, item.id, item.channel) for item in page.items]
        events += [Event("click", page.request_id, item.id) for item in clicked]
        arm = sent[page.arm]
        arm["users"].add(f"u{number % 500}")
        arm["pages"] += 1
        arm["exposures"] += len(page.items)
        arm["clicks"] += len(clicked)
    stack.client.report("home", events * 2)
    expected = {
        name: (len(arm["users"]), arm["pages"], arm["exposures"], arm["clicks"] / arm["exposures"])
        for name, arm in sent.items()
    }

    def complete():
        report = stack.client.experiment("home", "launch")
        found = {
            name: (arm.users, arm.pages, arm.exposures, arm.metrics["click_rate"].value)
            for name, arm in report.arms.items()
        }
        return found == expected and report.arms[ODD].completeness.exposures == expected[ODD][2] and report

    report = wait_for(complete, timeout=40)
    assert [arm.outcome for arm in report.arms.values()] == [None, "undecided", "better"]
    assert [(each.arm, each.channel, each.share, each.is_broken) for each in report.over_cap] == [
        ("slots", "ads", 0.25, False)
    ]
    metrics = stack.call("GET", "/metrics").text
    assert 'mirec_experiment_caps_exceeded{feed="home"} 1.0' in metrics

    command = "experiment", "launch", "--url", stack.server.url, "--key", ADMIN
    assert report.verdict in run_mirec(*command, "--coverage", 0.5).stdout
    wait_for(lambda: not all(rank(stack, user, shadow=True).arm for user in range(20)))
    arms = {user: rank(stack, user, shadow=True).arm for user in sorted(sent[ODD]["users"])[:40]}
    assert set(arms.values()) == {ODD, None}

    page = browser.new_page()
    errors = []
    page.on("pageerror", errors.append)
    page.on("dialog", lambda dialog: dialog.accept())
    page.add_init_script(f"sessionStorage.setItem('mirec.key', '{ADMIN}')")
    page.goto(f"{stack.server.url}/#feed=home")
    expect(page.locator("#verdict")).to_have_text(report.verdict, timeout=30_000)
    expect(page.locator("#banner")).to_contain_text("Arm slots exceeds the cap on ads")
    expect(page.locator("#lift .trace")).to_have_count(4, timeout=60_000)
    page.click("#stop-experiment")
    expect(page.locator("#audit")).to_contain_text("launch coverage 50% → stopped", timeout=30_000)
    page.close()
    assert errors == []

    user = next(user for user, arm in arms.items() if arm)
    wait_for(lambda: ids(rank(stack, user, shadow=True))[0] == "p3")
    assert rank(stack, user).arm is None
    audit = stack.call("GET", "/v1/feeds/home/audit").json()["experiments"]
    assert [(each["who"], each["after"]) for each in audit] == [
        ("admin key 1", {"coverage": 0.5, "stopped": stopped}) for stopped in (True, False)
    ]
    stack.client.change_experiment("home", "launch", coverage=1, stopped=False)
    wait_for(lambda: rank(stack, user, shadow=True).arm == ODD)


def test_only_viewers_read_and_only_admins_change(stack):
    path = "/v1/feeds/home/experiments/launch"
    assert [stack.call("GET", path, key).status_code for key in (None, API, VIEWER)] == [401, 403, 200]
    assert stack.call("PATCH", path, VIEWER, json={"stopped": True}).status_code == 403
    bodies = {}, {"coverage": 2}, {"weight": 1}
    assert [stack.call("PATCH", path, json=body).status_code for body in bodies] == [422] * 3
    with pytest.raises(ApiError, match="unknown experiment"):
        stack.client.experiment("home", "other")
