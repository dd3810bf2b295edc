"""Actions whose pages are no longer in the archiver's memory, and actions that name no page."""

import os
import time

from ingest.archiver import joining, scanning
from ingest.archiver.paced_job import PacedJob
from ingest.archiver.scanning import file_groups
from mirec.logs.folder import Part
from mirec.logs.tables import PAGES
from mirec.store.histories import decode_history, history_key
from mirec.wire.events import CheckedEvent

UNTOUCHED = (False, {})


def action(kind, item, *, request="", user=None, ago=0.0, **fields):
    return CheckedEvent(kind, request, item, int((time.time() - ago) * 1000), user_id=user, **fields)


def test_a_purchase_seven_days_later_joins_its_page_and_a_later_one_is_told_from_a_wrong_id(feed):
    feed.archived_long_ago(7, "a week ago")
    feed.archived_long_ago(7.5, "too long ago")
    feed.report(
        ("purchase", "a week ago", "p1", 99),
        ("purchase", "too long ago", "p1", 5),
        ("purchase", "a week ago", "not shown", 5),
        ("purchase", "never served", "p1", 5),
    )
    totals = feed.archive()
    assert (totals.events, totals.late_events, totals.orphan_events) == (1, 1, 2)
    pages = feed.archived()
    assert (pages["a week ago"]["p1"], pages["too long ago"]["p1"]) == ((True, {"purchase": 99}), UNTOUCHED)
    assert feed.archive() == totals


def test_an_action_from_an_offline_queue_is_judged_by_when_it_happened(make_feed):
    feed = make_feed(archive='attribution = "1h"')
    feed.archived_long_ago(2, "r")
    feed.report_checked(
        action("click", "v1", request="r", ago=2 * 86400 - 60), action("click", "p1", request="r")
    )
    assert feed.archive().late_events == 1
    assert feed.archived()["r"] == {"v1": (True, {"click": None}), "p2": UNTOUCHED, "p1": UNTOUCHED}


def test_an_action_with_no_request_id_goes_to_the_users_latest_page_before_it(feed):
    feed.archived_long_ago(3, "oldest", user_id="u")
    feed.archived_long_ago(2, "older", user_id="u")
    feed.serve("latest", user_id="u")
    feed.serve("another user's", user_id="other")
    feed.report_checked(
        action("purchase", "p1", user="u", value=20),
        action("purchase", "p1", user="u", value=7, ago=86400),
        action("click", "never shown", user="u"),
        action("click", "p1", user="stranger"),
    )
    totals = feed.archive()
    assert (totals.events, totals.pageless_actions, totals.orphan_events, totals.waiting_events) == (
        2,
        2,
        0,
        0,
    )
    assert {name: page["p1"][1] for name, page in feed.archived().items()} == {
        "oldest": {},
        "older": {"purchase": 7},
        "latest": {"purchase": 20},
        "another user's": {},
    }


def test_an_unverified_click_joins_the_history_of_its_pages_user_only_if_the_page_showed_it(feed, valkey):
    feed.serve("r", user_id="u")
    feed.report_checked(*(action("click", item, request="r", is_unverified=True) for item in ("v1", "p3")))
    assert feed.archive().events == 1
    assert decode_history(valkey.client.get(history_key(feed.keys, "u"))) == ["v1"]


def test_a_flood_of_orphans_is_bounded_and_pushes_out_no_purchase(feed, monkeypatch):
    monkeypatch.setattr(joining, "MAX_WAITING", 10)
    feed.archived_long_ago(1, "r")
    feed.report(("purchase", "r", "p1", 5), *(("exposure", f"orphan {n}", "p1") for n in range(100)))
    assert feed.archive().waiting_events == 9
    assert feed.archived()["r"]["p1"] == (True, {"purchase": 5})


def test_a_damaged_file_does_not_stop_the_search(feed):
    feed.archived_long_ago(2, "r")
    (day,) = feed.logs.glob("2*")
    feed.archived_long_ago(2, "damaged")
    damaged = max(day.iterdir())
    damaged.write_bytes(b"not Parquet")
    os.utime(damaged, (0, 0))
    feed.report(("purchase", "r", "p1", 5))
    assert feed.archive().events == 1


def test_damaged_files_of_recent_pages_and_waiting_events_do_not_stop_the_archiver(feed, caplog):
    feed.serve("before")
    feed.report(("click", "not served yet", "p1"))
    assert feed.archive().waiting_events == 1
    damaged = [*feed.logs.glob("2*/pages*"), *feed.logs.glob("waiting*")]
    for file in damaged:
        file.write_bytes(b"not Parquet")
    feed.serve("after")
    feed.report(("click", "after", "p1"))
    totals = feed.archive()
    assert (len(damaged), totals.pages, totals.events) == (2, 2, 1)
    assert {record.file for record in caplog.records if "damaged" in record.message} == {*map(str, damaged)}


def test_files_that_are_merged_during_a_pass_are_still_covered(tmp_path, monkeypatch):
    monkeypatch.setattr(scanning, "_FILES_PER_QUERY", 2)
    parts = [Part.from_batches(tmp_path, PAGES, batch, batch) for batch in range(1, 7)]
    for part in parts:
        part.path.touch()
    groups = file_groups(tmp_path, PAGES)
    assert next(groups) == parts[4:]
    merged = Part.from_batches(tmp_path, PAGES, 2, 5)
    merged.path.touch()
    for part in parts[1:5]:
        part.path.unlink()
    assert list(groups) == [[parts[0], merged]]


def test_a_long_pass_runs_in_slices_with_rests_between(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def steps():
        for number in range(5):
            now[0] += 0.4
            yield number

    job = PacedJob(1)
    job.start(steps())
    assert list(job.advance(hurry=False)) == [0, 1, 2]
    assert list(job.advance(hurry=False)) == []
    now[0] += 5
    assert list(job.advance(hurry=False)) == [3, 4]
    assert (job.may_start(hurry=False), job.may_start(hurry=True)) == (False, True)
    now[0] += 21
    assert job.may_start(hurry=False)
