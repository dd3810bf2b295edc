"""`mirec archive` as a real process: kills, signals, outages and takeover by a standby."""

import json
import random
import shutil
import time

from tests.support.processes import run_mirec
from tests.support.waiting import wait_for

CLICKED = (True, {"click": None})


def test_killing_the_archiver_under_traffic_neither_loses_nor_doubles(make_feed, start_command):
    feed = make_feed("partitions = 2")
    rng = random.Random(0)
    served = []

    def traffic():
        names = [f"r{len(served) + number}" for number in range(10)]
        feed.report(*(("click", name, "v1") for name in names[::2]))
        feed.serve(*names, padding=20_000)
        feed.report(*(("click", name, "v1") for name in names[1::2]))
        served.extend(names)

    def batch():
        traffic()
        manifest = feed.logs / "logs.json"
        return json.loads(manifest.read_text())["batch"] if manifest.exists() else 0

    for _ in range(4):
        goal = batch() + rng.randint(2, 6)
        archiver = start_command("archive", "--config", feed.config)
        wait_for(lambda goal=goal: batch() >= goal, timeout=90)
        traffic()
        time.sleep(rng.uniform(0, 0.08))
        archiver.kill()
    totals = feed.archive()
    assert {name: page["v1"] for name, page in feed.archived().items()} == dict.fromkeys(served, CLICKED)
    assert (totals.pages, totals.events, totals.orphan_events) == (len(served), len(served), 0)


def test_it_rides_out_faults_and_a_second_one_takes_over(feed, valkey, start_command):
    def archived_while_running(name):
        feed.serve(name)
        feed.report(("click", name, "v1"))
        wait_for(lambda: feed.archived().get(name, {}).get("v1") == CLICKED, timeout=60)

    valkey.stop()
    first = start_command("archive", "--config", feed.config)
    wait_for(lambda: "reading Redis failed" in first.output(), timeout=60)
    second = start_command("archive", "--config", feed.config)
    valkey.start()
    archived_while_running("after the outage")
    wait_for(lambda: "standing by" in second.output(), timeout=60)

    feed.report(("click", "nobody's", "v1"))
    once = json.loads(run_mirec("archive", "--config", feed.config, "--once", "--json").stdout)["feeds"][
        "home"
    ]
    assert (once["pages"], once["orphan_events"], once["logs"]) == (1, 1, str(feed.logs))

    first.kill()
    archived_while_running("after the takeover")
    shutil.rmtree(feed.logs.rename(feed.logs.with_name("deleted")))
    wait_for((feed.logs / "logs.json").exists, timeout=60)
    archived_while_running("after the folder was deleted")
    assert second.stop() == 0


def test_sigterm_writes_what_is_waiting(feed, start_command):
    slow = {"MIREC_ARCHIVE__FLUSH_INTERVAL": "1h"}
    feed.serve("first")
    archiver = start_command("archive", "--config", feed.config, env=slow)
    wait_for(feed.archived, timeout=60)
    feed.serve("last")
    assert archiver.stop() == 0
    assert set(feed.archived()) == {"first", "last"}
    assert {json.loads(line)["level"] for line in archiver.output().splitlines()} == {"info"}


def test_once_says_in_one_line_that_redis_is_away(feed, valkey):
    valkey.stop()
    result = run_mirec("archive", "--config", feed.config, "--once", check=False)
    assert result.returncode == 1
    assert result.stderr.startswith(f"mirec: cannot read Redis at {valkey.url}")
    assert result.stderr.count("\n") == 1
