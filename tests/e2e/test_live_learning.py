"""Live learning on real processes. The bundle knows none of these items, so it scores them alike."""

import re
import secrets
import shutil
from contextlib import ExitStack, contextmanager

import pytest

from mirec.bundle.folder import roll_back, write_files
from tests.service.model.test_model_reload import demo_files, shift_items
from tests.support.calls import ids_of, new_connection, rank, scores_of
from tests.support.paths import DEMO_BUNDLE
from tests.support.stack import ADMIN, running
from tests.support.waiting import wait_for

CLIENT_KEY = "public"
NOON = "2026-12-20T12:00:00Z"
FEEDS = {
    "home": f'model = "{DEMO_BUNDLE}"',
    "frozen": f'model = "{DEMO_BUNDLE}"\nlearn_live = false',
    "exploring": f'model = "{DEMO_BUNDLE}"\nexplore = 1\ncount = "served"',
    "swapped": 'model = "swapped"',
    "plain": "",
}
SETTINGS = "".join(
    f"[feeds.{name}]\n{lines}\nchannels = {{products = {{}}, videos = {{}}}}\n"
    for name, lines in FEEDS.items()
)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    write_files(folder / "swapped", demo_files())
    with running(folder, SETTINGS, MIREC_WORKERS="2", MIREC_CLIENT_KEYS=CLIENT_KEY) as stack:
        wait_for(lambda: overview(stack, "home")["rankers"]["workers"] == 2, timeout=60)
        yield stack
    assert "Traceback" not in stack.server.output() + stack.controller.output()


@contextmanager
def connected(stack):
    """A connection to each of the two workers."""
    with ExitStack() as cleanup:
        connections = [cleanup.enter_context(new_connection(stack.server)) for _ in range(2)]
        for http in connections:
            http.headers["Authorization"] = f"Bearer {ADMIN}"
            http.get("/healthz")
        yield connections


@pytest.fixture
def workers(stack):
    with connected(stack) as connections:
        yield connections


@pytest.fixture
def http(workers):
    return workers[0]


def overview(stack, feed):
    return stack.call("GET", f"/v1/feeds/{feed}/overview").json()


def serve(http, feed, *items, user=None, **fields):
    channels = {"products": [{"id": item} for item in items]}
    # An empty history, so that a user's clicks do not change what the bundle itself predicts.
    viewer = user and {"id": user, "history": []}
    return rank(http, feed, channels=channels, user=viewer, timestamp=NOON, **fields)


def score(http, feed, item, **fields):
    return scores_of(serve(http, feed, item, **fields))[item]


def over_bundle(http, item, feed="home", **fields):
    """The item's score as a multiple of the bundle's own."""
    return score(http, feed, item, **fields) / score(http, "frozen", item, **fields)


def lift(http, item, feed="home"):
    """The item's score as a multiple of that of an item with no events."""
    return score(http, feed, item) / score(http, feed, "unseen")


def user_lift(http, feed="home", **viewer):
    """What live learning multiplies a score by for this viewer, beyond what it does for anybody."""
    return over_bundle(http, "unseen", feed, **viewer) / over_bundle(http, "unseen", feed)


def wait_until_one(ratio):
    """A ratio takes several requests, so an update of the table between them can upset one reading."""
    wait_for(lambda: ratio() == pytest.approx(1, rel=1e-4))


def events_of(page, *clicked):
    """A view of each of the page's items, and a click on some."""
    pairs = [("exposure", item) for item in ids_of(page)] + [("click", item) for item in clicked]
    return [
        {"type": kind, "request_id": page["request_id"], "item_id": item, "channel": "products"}
        for kind, item in pairs
    ]


def visits(http, feed, users, *, clicked, ignored):
    """Show both items to each user, and return the events: three for each page."""
    return [
        event
        for user in users
        for event in events_of(serve(http, feed, clicked, ignored, user=user), clicked)
    ]


def clicks_by(http, feed, user, pages):
    """Show the user one item at a time, and return a view of each and a click on it."""
    return [event for item in crowd(pages) for event in events_of(serve(http, feed, item, user=user), item)]


def crowd(count):
    return [secrets.token_hex(4) for _ in range(count)]


def report(stack, feed, events, key=ADMIN):
    reply = stack.call("POST", f"/v1/feeds/{feed}/events", key, json={"events": events})
    assert reply.json() == {"accepted": len(events), "rejected": []}


def learned(stack, feed="home"):
    """The feed's `mirec_live_events`, or None if it has no such metric."""
    found = re.search(rf'^mirec_live_events{{feed="{feed}"}} (.*)', stack.call("GET", "/metrics").text, re.M)
    return found and float(found[1])


def teach(stack, events, *, new, key=ADMIN):
    """Report events to `home`, and check that exactly `new` are learned. The last one must be new."""
    expected = learned(stack) + new
    report(stack, "home", events, key)
    assert wait_for(lambda: (count := learned(stack)) >= expected and count) == expected


def agreed_lift(workers, item):
    """Wait until both workers give the item the same lift, and return it."""
    first, second = workers
    wait_until_one(lambda: score(first, "home", item) / score(second, "home", item))
    return lift(first, item)


def user_records(stack):
    return set(stack.valkey.client.keys("*:live/home:*"))


def test_clicks_lift_an_item_and_views_sink_one_on_every_worker_but_one_user_does_little(stack, workers):
    http = workers[0]
    wait_until_one(lambda: lift(http, "liked"))
    events = visits(http, "home", crowd(1), clicked="clicked once", ignored="other")
    events += visits(http, "home", ["fan"] * 40, clicked="pushed", ignored="other")
    events += visits(http, "home", crowd(40), clicked="liked", ignored="dull")
    teach(stack, events[:60] + events, new=3 * 81)
    assert agreed_lift(workers, "liked") > 2
    assert agreed_lift(workers, "dull") < 0.99
    assert 1 < agreed_lift(workers, "pushed") < 1.1 * agreed_lift(workers, "clicked once") < 2
    wait_for(lambda: overview(stack, "home")["rankers"]["live"]["items"] >= 5)


def test_a_users_offset_is_their_own_whatever_a_client_claims_and_is_erased_with_them(stack, workers):
    http = workers[0]
    earlier = user_records(stack)
    events = clicks_by(http, "home", "keen", 5)
    unsent = clicks_by(http, "home", "keen", 1)
    in_session = events_of(serve(http, "home", "c", session_id="guest"), "c")
    claimed = [event | {"user_id": "victim"} for event in events + in_session]
    teach(stack, claimed, new=12, key=CLIENT_KEY)
    assert len(user_records(stack) - earlier) == 1
    assert agreed_lift(workers, "c") > 1
    assert user_lift(http, user="keen") > 1.1
    assert user_lift(http, session_id="guest") > 1.01
    wait_until_one(lambda: user_lift(http, user="victim"))

    assert http.delete("/v1/users/keen").status_code == 204
    assert user_records(stack) == earlier
    teach(stack, events + unsent + events_of(serve(http, "home", "d")), new=1)
    assert user_records(stack) == earlier
    wait_until_one(lambda: user_lift(http, user="keen"))


def test_exploring_favours_an_item_until_it_has_been_shown(stack, http):
    assert over_bundle(http, "new", "exploring") > 1.1
    # This feed counts served items, so it needs no exposure events.
    for _ in range(40):
        serve(http, "exploring", "new")
    wait_for(lambda: lift(http, "new", "exploring") < 0.9)


def test_a_new_model_starts_afresh_and_a_rollback_finds_what_the_old_one_learned(stack, workers):
    http = workers[0]
    folder = stack.server.log.parent / "swapped"

    def wait_until_served(model):
        wait_for(lambda: all(serve(worker, "swapped", "x")["model"] == model for worker in workers))

    early = visits(http, "swapped", crowd(20), clicked="early", ignored="x")
    report(stack, "swapped", early + clicks_by(http, "swapped", "u", 5))
    late = visits(http, "swapped", crowd(20), clicked="late", ignored="x")
    wait_until_served(write_files(folder, demo_files(shift_items)))
    report(stack, "swapped", late + visits(http, "swapped", crowd(20), clicked="second", ignored="x"))
    wait_for(lambda: lift(http, "second", "swapped") > 1.2)
    wait_until_one(lambda: max(lift(http, "early", "swapped"), lift(http, "late", "swapped")))
    wait_until_one(lambda: score(http, "swapped", "x", user="u") / score(http, "swapped", "x", user="v"))

    wait_until_served(roll_back(folder))
    wait_for(lambda: lift(http, "early", "swapped") > 1.2 and lift(http, "late", "swapped") > 1.2)
    wait_until_one(lambda: lift(http, "second", "swapped"))
    wait_for(lambda: user_lift(http, "swapped", user="u") > 1.1)


def commands_during(stack, action):
    """What Redis is sent, as pairs of a client's port and a command."""
    with stack.valkey.client.monitor() as monitor:
        action()
        stack.valkey.client.echo("finished")
        lines = []
        while b"finished" not in (line := monitor.connection.read_response()):
            lines.append(line.decode())
    return [re.match(r"\S+ \[0 (\S+)\] (.*)", line).groups() for line in lines]


@pytest.mark.parametrize("viewer", [{"user": "reader"}, {"session_id": "reader"}], ids=["user", "session"])
def test_a_request_reads_its_users_record_in_the_call_that_it_makes_anyway(stack, http, viewer):
    def sent_by_request(feed):
        # The first page caches the items, and may have to load a script.
        serve(http, feed, "first", **viewer)
        serve(http, feed, "second")
        commands = commands_during(stack, lambda: serve(http, feed, "second", **viewer))
        port = next(port for port, text in commands if text.startswith('"MGET"') and "reader" in text)
        # The same connection polls the prices, with the bounds and blocks, and the server's role.
        return [
            (text.split()[0], ":live" in text)
            for each, text in commands
            if each == port and not re.search(r':prices"$|^"HELLO"', text)
        ]

    read, *rest = sent_by_request("frozen")
    assert read == ('"MGET"', False)
    assert sent_by_request("plain") == [read, *rest]
    assert sent_by_request("home") == [('"MGET"', True), *rest]


def test_feeds_that_do_not_learn_store_nothing_and_all_that_the_others_store_expires(stack, http):
    redis = stack.valkey.client
    for feed in ("frozen", "plain"):
        report(stack, feed, visits(http, feed, crowd(3), clicked="a", ignored="b"))
    events = visits(http, "home", crowd(1), clicked="a", ignored="b")
    events += events_of(serve(http, "home", "a", session_id="expiring"))
    commands = commands_during(stack, lambda: teach(stack, events, new=4))
    polled = {found[1] for _, text in commands if (found := re.search(r"{feed/(\w+)}:live", text))}
    assert "home" in polled
    assert not polled & {"frozen", "plain"}

    for feed, learns in (("home", True), ("frozen", False), ("plain", False)):
        assert bool(redis.keys(f"*/{feed}}}:live*") + redis.keys(f"*:live*/{feed}:*")) == learns
        assert (learned(stack, feed) is not None) == learns
        assert (overview(stack, feed)["rankers"]["live"] is not None) == learns
    assert [key for key in redis.keys("*:live*") + redis.keys("*:served/*") if redis.pttl(key) == -1] == []


@pytest.mark.long
def test_what_was_learned_survives_restarts_and_events_sent_again_meanwhile_count_once(stack):
    with connected(stack) as workers:
        http = workers[0]
        first = visits(http, "home", crowd(20), clicked="kept", ignored="x")
        first += clicks_by(http, "home", "regular", 5)
        second = visits(http, "home", crowd(20), clicked="after", ignored="y")
        teach(stack, first, new=70)
        before = agreed_lift(workers, "kept")
        users_before = user_lift(http, user="regular")
    expected = learned(stack) + 60
    stack.controller.kill()
    report(stack, "home", first + second)
    assert stack.server.stop() == 0
    stack.server.start()
    stack.server.wait_until_ready()
    with connected(stack) as (http, _):
        assert lift(http, "kept") == pytest.approx(before, rel=1e-3)
        assert user_lift(http, user="regular") == pytest.approx(users_before, rel=1e-3)
    stack.controller.start()
    assert before > 1.2
    assert users_before > 1.01
    assert wait_for(lambda: (count := learned(stack)) >= expected and count, timeout=60) == expected


def test_the_bundle_scores_alone_without_redis_and_learns_anew_once_it_is_back_empty(stack, workers):
    http = workers[0]
    teach(stack, visits(http, "home", crowd(10), clicked="lost", ignored="x"), new=30)
    wait_for(lambda: all(lift(worker, "lost") > 1.2 for worker in workers))
    stack.valkey.stop()
    wait_for(lambda: all(over_bundle(worker, "lost") == 1 for worker in workers))
    wait_for(lambda: over_bundle(http, "never shown", "exploring") == 1)

    shutil.rmtree(stack.valkey.log.with_name("appendonlydir"))
    stack.valkey.start()
    wait_for(lambda: "features_unavailable" not in serve(http, "home", "x", user="u")["degraded"])
    events = visits(http, "home", crowd(10), clicked="found", ignored="x")
    wait_for(lambda: stack.call("POST", "/v1/feeds/home/events", json={"events": events}).is_success)
    wait_for(lambda: lift(http, "found") > 1.2, timeout=60)
    wait_until_one(lambda: lift(http, "lost"))
