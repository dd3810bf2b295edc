"""Late and pageless actions reach the controller's subscribers once, also if their pages were not logged."""

import asyncio
import shutil
import time

import polars as pl
import pytest

from ingest.archiver import archive, compaction, runner
from ingest.archiver.joining import EVENT_SCHEMA
from mirec.errors import MirecError
from mirec.experiments.assignment import Assigner
from mirec.experiments.tally import BUCKETS, Totals
from mirec.logs.reading import count_pages
from mirec.redis.streams import Cursor
from mirec.store.events import EventStream, decode_receipts
from mirec.store.experiments.tallies import TallyStore
from mirec.store.histories import decode_history, history_key
from mirec.store.pages import brief_entry, is_sampled
from mirec.wire.events import CheckedEvent
from tests.support.controller import Rig, page
from tests.support.waiting import wait_for

EXPERIMENT = """
    experiments.launch.control = "a"
    experiments.launch.arms = {a = {}, b = {}}
"""
HOUR, DAY = 3600, 86400


@pytest.fixture
def feed(make_feed):
    return make_feed(EXPERIMENT)


def served(request_id, *, ago=0.0, user="u", arm="launch/b"):
    """The page that `logged_page` logs."""
    return page(request_id, ("v1", "p2", "p1"), (1, 0, 0), ago=ago, user=user, arm=arm)


def action(kind, request_id="", value=None, item="p1", **fields):
    return CheckedEvent(kind, request_id, item, int(time.time() * 1000), value=value, **fields)


def sent(feed):
    """The late actions in the event streams."""

    async def read(store, settings):
        streams = (EventStream(store, settings, feed.settings.limits, n) for n in range(settings.partitions))
        return [action for stream in streams for action, _ in (await stream.read(Cursor())).late_actions]

    return feed.with_redis(read)


def tallies(feed, *, forget=False):
    """Run a controller on the streams, and return arm b's totals by bucket.

    forget: whether it has forgotten all pages and events, as it does after `remembered_ms`.
    """

    async def count(store, settings):
        if forget:
            await store.redis.delete(*await store.redis.keys("*marks/*"))
        rig = await Rig(store.redis).successor(**settings.model_dump(exclude_unset=True))
        await rig.count()
        stores = (TallyStore(store, "launch", n) for n in range(settings.partitions))
        parts = [(await each.read(["b"], range(BUCKETS)))["b"] for each in stores]
        for part in parts[1:]:
            parts[0].add(part)
        return parts[0].totals

    return feed.with_redis(count)


def purchases(feed, **options):
    total = Totals()
    for each in tallies(feed, **options).values():
        total.add(each)
    return total.counts.get("purchase", 0), total.values.get("purchase", 0)


def history(feed, valkey, user):
    return decode_history(valkey.client.get(history_key(feed.keys, user)))


@pytest.mark.parametrize("brief", [False, True])
@pytest.mark.parametrize("is_in_memory", [False, True])
def test_late_and_pageless_purchases_count_once_at_their_largest(make_feed, monkeypatch, is_in_memory, brief):
    if not is_in_memory:
        monkeypatch.setattr(archive, "_MAX_RECENT_SECONDS", -DAY)
    ago = HOUR if is_in_memory else 3 * DAY
    feed = make_feed(f"partitions = 2\n{EXPERIMENT}")
    feed.log(served("late", ago=ago, user="one"), served("pageless", ago=ago, user="two"), brief=brief)
    feed.archive()

    def report(*values):
        feed.report_checked(*(action("purchase", "late", value) for value in values))
        feed.report_checked(*(action("purchase", "", 10 * value, user_id="two") for value in values))
        feed.archive()

    report(5, 5, 9, 7)
    assert purchases(feed) == (2, 99)
    report(9, 3)
    assert purchases(feed, forget=True) == (2, 99)
    report(12)
    assert purchases(feed, forget=True) == (2, 132)
    late = [(each.event.value, each.earlier_value) for each in sent(feed) if each.event.request_id == "late"]
    assert late[-1] == (12, 9)


def test_a_repeat_whose_value_has_not_risen_is_not_sent(feed):
    feed.log(served("r", ago=HOUR))
    for values in ([None, None, 0], [5, 3, 8], [8, None]):
        feed.report_checked(*(action("purchase", "r", value) for value in values))
        feed.archive()
    reports = [(each.event.value, each.earlier_value, each.was_seen) for each in sent(feed)]
    assert reports == [(None, None, False), (5, 0, True), (8, 5, True)]


def test_a_late_action_has_the_event_as_it_came_and_its_own_arrival(feed, valkey):
    feed.log(served("r", ago=HOUR))
    event = action("click", "r", channel="videos", needs_page=True, is_undated=True, user_id="u")
    feed.report(("exposure", "r", "p1"))
    feed.report_checked(event)
    ((entry_id, _),) = valkey.client.xrevrange(feed.keys.partition("home", 0, "events"), count=1)
    time.sleep(0.01)
    feed.report_checked(action("like", item="v1", user_id="u"))
    totals = feed.archive()
    late, pageless = sent(feed)
    event.user_id = None
    assert (late.event, late.arrived_ms, late.was_seen) == (event, int(entry_id.split(b"-")[0]), True)
    assert (pageless.event.request_id, pageless.arrived_ms, pageless.was_seen) == ("r", None, False)
    assert decode_receipts(late.receipt).arms == ["launch/b"]
    assert (totals.events, totals.orphan_events, totals.unreadable) == (3, 0, 0)
    assert feed.archive() == totals


def test_where_served_items_count_a_late_action_is_never_the_first_sign_of_a_view(make_feed):
    feed = make_feed('count = "served"')
    feed.log(served("r", ago=HOUR))
    feed.report(("click", "r", "p1"))
    feed.archive()
    assert [each.was_seen for each in sent(feed)] == [True]


def test_a_prompt_action_is_neither_searched_for_nor_sent(feed, monkeypatch):
    monkeypatch.delattr(archive, "search_pages")
    feed.log(served("r", ago=600))
    feed.report(("purchase", "r", "p1", 5))
    assert feed.archive().events == 1
    assert (sent(feed), purchases(feed)) == ([], (1, 5))


def test_a_prompt_and_a_late_report_in_one_batch_count_once(make_feed):
    feed = make_feed(f'late_events = "1s"\n{EXPERIMENT}')
    feed.log(served("r", ago=75))
    feed.report(("purchase", "r", "p1", 5))
    assert purchases(feed) == (1, 5)
    time.sleep(1.1)
    feed.report(("purchase", "r", "p1", 9))
    feed.archive()
    assert [(each.event.value, each.earlier_value) for each in sent(feed)] == [(9, 5)]
    assert purchases(feed, forget=True) == (1, 9)


def test_a_late_action_that_comes_before_its_page_is_sent_when_that_comes(feed):
    feed.report(("purchase", "r", "p1", 5))
    assert feed.archive().waiting_events == 1
    feed.log(served("r", ago=20 * DAY))
    assert feed.archive().waiting_events == 0
    assert purchases(feed) == (1, 5)


def test_an_action_that_comes_during_a_search_is_found_by_the_next(feed, monkeypatch):
    feed.log(served("r", ago=HOUR))
    feed.report_checked(action("purchase", "r", 5), action("purchase", "never served"))
    commit_found = archive.Archive.commit_found

    def commit_and_receive(self, events):
        commit_found(self, events)
        monkeypatch.undo()
        later = events.select(EVENT_SCHEMA.names()).with_columns(value=9.0)
        self._joiner.join_events(later, log_sample=1, exposure_sample=1)

    monkeypatch.setattr(archive.Archive, "commit_found", commit_and_receive)
    feed.archive()
    assert purchases(feed) == (1, 9)


class KilledError(BaseException):
    pass


@pytest.mark.parametrize("step", [(runner.LateActionSender, "send"), (archive.Archive, "commit_found")])
def test_a_kill_before_or_after_the_send_neither_loses_nor_doubles(feed, monkeypatch, step):
    def die(*_):
        raise KilledError

    feed.log(served("r", ago=HOUR))
    feed.report_checked(action("purchase", "r", 5), action("purchase", "", 7, "v1", user_id="u"))
    with monkeypatch.context() as patch:
        patch.setattr(*step, die)
        with pytest.raises(KilledError):
            feed.archive()
    purchases(feed)
    assert feed.archive().events == 2
    assert purchases(feed) == (2, 12)


def test_while_redis_takes_no_writes_pages_are_archived_and_actions_wait(feed, valkey, start_command):
    feed.log(served("r", ago=HOUR))
    feed.report_checked(action("purchase", "", 5, user_id="u"))
    valkey.client.config_set("maxmemory", 1)
    with pytest.raises(MirecError, match="maxmemory"):
        feed.archive()
    archiver = start_command("archive", "--config", feed.config)
    wait_for(lambda: "reading Redis failed" in archiver.output(), timeout=60)
    assert (list(feed.archived()), sent(feed)) == (["r"], [])
    valkey.client.config_set("maxmemory", 0)
    wait_for(lambda: sent(feed))
    assert purchases(feed) == (1, 5)


@pytest.mark.parametrize("brief", [False, True])
@pytest.mark.parametrize("is_applied", [False, True])
def test_nothing_of_an_erased_user_is_sent_or_kept(feed, valkey, monkeypatch, brief, is_applied):
    feed.log(served("r", ago=HOUR, user="secret"), served("kept", ago=HOUR), brief=brief)
    feed.report(("exposure", "r", "v1"))
    feed.archive()
    feed.erase("secret")
    time.sleep(0.002)
    feed.report_checked(
        action("click", "r", user_id="secret"), action("like", user_id="secret"), action("like", "kept")
    )
    if not is_applied:
        with monkeypatch.context() as patch:
            patch.setattr(archive.Archive, "_advance_erasure", lambda *_, hurry: False)
            patch.setattr(runner.FeedArchiver, "has_erased", lambda *_, by_ms: asyncio.sleep(0, True))
            feed.archive()
    assert feed.archive().erased_pages == (not brief)
    assert [each.event.request_id for each in sent(feed)] == ["kept"]
    assert history(feed, valkey, "secret") == []
    assert "secret" not in feed.everything_on_disk()
    outcomes = pl.read_parquet(list(feed.logs.glob("*/*outcomes-*")))
    assert outcomes["request_id"].to_list() == ["kept"]


@pytest.mark.parametrize("ids", [{"user_id": "u"}, {"session_id": "s"}, {}])
def test_a_page_that_a_release_logged_gets_its_arm_and_unit(make_feed, ids):
    feed = make_feed(f"experiments.launch.coverage = 0.0001\n{EXPERIMENT}")
    feed.archived_long_ago(2, "r", experiment="launch", arm="b", **ids)
    feed.archived_long_ago(2, "not enrolled")
    feed.archived_long_ago(2, "of another experiment", experiment="ended", arm="b")
    feed.report(*(("purchase", name, "p1", 5) for name in feed.archived()))
    feed.archive()
    assigner = Assigner("home", "launch", feed.settings.feeds["home"].experiments["launch"])
    assigner.coverage = 1
    bucket = assigner.assign(ids.get("user_id"), ids.get("session_id"), "r").unit.bucket
    assert len(sent(feed)) == 3
    assert tallies(feed) == {bucket: Totals(0, {}, {"purchase": 1}, {"purchase": 5})}


def test_the_waiting_events_of_the_second_release_are_sent(feed):
    feed.report(("purchase", "r", "p1", 5))
    feed.archive()
    (file,) = feed.logs.glob("waiting-*")
    columns = ["request_id", "item_id", "type", "value", "arrived_ms", "stamped_ms", "user_id", "before_ms"]
    pl.read_parquet(file).select(*columns, "unverified", searched=False).write_parquet(file)
    feed.log(served("r", ago=HOUR))
    feed.archive()
    assert purchases(feed) == (1, 5)


@pytest.mark.parametrize(
    ("used_stored_history", "fields", "joins"),
    [
        (True, {}, True),
        (False, {}, False),
        (False, {"user_id": "another"}, True),
        (False, {"is_unverified": True}, True),
    ],
)
def test_a_late_click_joins_the_history_of_its_pages_user(feed, valkey, used_stored_history, fields, joins):
    feed.log(served("r", ago=HOUR), used_stored_history=used_stored_history)
    feed.report_checked(action("click", "r", **fields), action("click", "r", item="p3", **fields))
    feed.archive()
    assert (history(feed, valkey, "u"), history(feed, valkey, "another")) == (["p1"] * joins, [])


def test_brief_pages_are_in_no_documented_table_or_total(make_feed, monkeypatch):
    monkeypatch.setattr(compaction, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(archive, "MIN_FILES_TO_MERGE", 1)
    feed = make_feed(f"log_sample = 0.5\n{EXPERIMENT}")
    names = [f"r{number}" for number in range(8)]
    whole = [name for name in names if is_sampled(name, 0.5)]
    for name in names:
        feed.report(("exposure", name, "v1"), ("purchase", name, "p1", 1))
        feed.archive()
        feed.log(served(name, ago=HOUR), served(name, ago=HOUR), brief=name not in whole)
    totals = feed.archive()
    assert 1 < len(whole) < len(names) - 1
    assert purchases(feed) == (8, 8)
    assert sorted(feed.archived()) == whole
    assert totals.pages == totals.repeated_pages == count_pages(feed.logs) == len(whole)
    assert (totals.events, totals.orphan_events) == (2 * len(whole), 0)
    assert totals.unsampled_events == 2 * (len(names) - len(whole))
    for table in ("pages", "outcomes"):
        assert set(pl.read_parquet(feed.logs / f"*/{table}-*.parquet")["request_id"]) == set(whole)
        assert len(list(feed.logs.glob(f"*/brief_{table}-*"))) < len(names) - len(whole)


@pytest.mark.parametrize(
    ("settings", "is_kept"),
    [
        (EXPERIMENT, True),
        ('model = "bundle"', True),
        ('model = "bundle"\nlearn_live = false', False),
        (f"log_sample = 0\n{EXPERIMENT}", False),
        ("", False),
    ],
)
def test_brief_pages_are_kept_only_for_an_experiment_or_live_learning(make_feed, settings, is_kept):
    assert bool(brief_entry(make_feed(settings).settings.feeds["home"], served("r"))) == is_kept


@pytest.mark.parametrize(("free_gb", "counted"), [(1.5, 2), (0.9, 0)])
def test_brief_pages_replace_skipped_ones_but_never_fill_the_disk(feed, monkeypatch, free_gb, counted):
    feed.archive()
    usage = shutil.disk_usage(feed.logs)._replace(total=500e9, free=free_gb * 1e9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    feed.log(served("whole", ago=HOUR), padding=10)
    feed.log(served("brief", ago=HOUR), brief=True)
    feed.report(("purchase", "whole", "p1", 1), ("purchase", "brief", "p1", 1))
    totals = feed.archive()
    assert (totals.pages, totals.skipped_pages, feed.archived()) == (0, 1, {})
    assert purchases(feed) == (counted, counted)
    assert "price" not in feed.everything_on_disk()
