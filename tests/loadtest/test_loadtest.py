"""`mirec loadtest` and its verdict."""

import json
import signal
import subprocess
import time

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

from loadtest.plan import LoadPlan
from loadtest.verdict import judge, percentile
from tests.support.processes import MIREC, run_mirec
from tests.support.waiting import free_port, wait_for

SETTINGS = """
[serving]
max_queue = "30s"
[feeds.news]
channels = {articles = {}, clips = {min_share = 0.3}}
"""


def verdict_on(latencies_ms, errors=None):
    return judge(latencies_ms, errors or {}, {}, rate=100, seconds=2, budget_ms=20)


def test_the_verdict_uses_raw_samples():
    assert verdict_on([1] * 198 + [500] * 2).passed
    assert verdict_on([1] * 197 + [20.4] * 3).misses == ["p99 is 20.40 ms, above the budget of 20 ms"]


def test_the_verdict_fails_on_one_error_and_on_too_few_requests():
    assert verdict_on([1] * 200, {"rank: HTTP 503": 1}).misses == ["1 errors, mostly: rank: HTTP 503"]
    assert "too few requests: 189" in verdict_on([1] * 189).misses[0]
    assert not verdict_on([]).passed


@given(st.lists(st.floats(0, 1000), min_size=1), st.integers(1, 100))
def test_a_percentile_is_the_least_sample_that_covers_its_part(samples, percent):
    value = percentile(sorted(samples), percent)
    assert 100 * sum(sample < value for sample in samples) < percent * len(samples)
    assert 100 * sum(sample <= value for sample in samples) >= percent * len(samples)


def test_an_unreachable_server_gives_a_one_line_error():
    refused = run_mirec("loadtest", "--url", f"http://127.0.0.1:{free_port()}", check=False)
    assert (refused.returncode, refused.stderr.count("\n")) == (1, 1)


def event_batches(valkey):
    """Count the stream entries that hold reported events rather than receipts."""
    entries = [entry for key in valkey.client.keys("*:events") for entry in valkey.client.xrange(key)]
    return sum(b"receipts" not in fields for _, fields in entries)


@pytest.mark.parametrize("frozen", [False, True])
def test_a_run_reports_exposures_and_cannot_hide_a_freeze(start_server, write_settings, valkey, frozen):
    server = start_server("serve", "--config", write_settings(SETTINGS), env={"MIREC_REDIS_URL": valkey.url})
    # Without a freeze only the plumbing is tested, so the budget is loose. A freeze of 1 s must exceed a
    # budget of 800 ms.
    options = ["--rate", "30", "--duration", "4", "--budget-ms", "800" if frozen else "5000", "--json"]
    options += ["--whole-path"]
    # At random times, one run in sixty would have too few requests due in the freeze's first 200 ms.
    options += ["--even"] if frozen else []
    url = server.url if frozen else server.url.removeprefix("http://")
    run = subprocess.Popen([*MIREC, "loadtest", "--url", url, *options], stdout=subprocess.PIPE)
    if frozen:
        wait_for(lambda: event_batches(valkey) > 75, timeout=60)
        (worker,) = psutil.Process(server.pid).children()
        worker.send_signal(signal.SIGSTOP)
        time.sleep(1)
        worker.send_signal(signal.SIGCONT)
    verdict = json.loads(run.communicate(timeout=90)[0])
    assert (verdict["requests"], verdict["errors"]) == (120, 0)
    assert (run.returncode, verdict["passed"]) == (int(frozen), not frozen)
    assert event_batches(valkey) == 180
    histories = [key.rpartition(b"clicks:")[2] for key in valkey.client.keys("*clicks:*")]
    assert {user.partition(b"-")[0] for user in histories} == {b"loadtest"}


def test_by_default_a_run_leaves_no_trace(start_server, write_settings, valkey):
    server = start_server("serve", "--config", write_settings(SETTINGS), env={"MIREC_REDIS_URL": valkey.url})
    options = ["--rate", "60", "--duration", "2", "--candidates", "30", "--budget-ms", "5000", "--json"]

    verdict = json.loads(run_mirec("loadtest", "--url", server.url, *options).stdout)

    assert (verdict["requests"], verdict["errors"], server.stop()) == (120, 0, 0)
    # Streams belong to a partition, and histories and sessions are records.
    assert valkey.client.keys("*{feed/news/*") + valkey.client.keys("*{records/*") == []


def test_a_run_that_is_stopped_takes_locust_with_it(start_server, start_command, write_settings, valkey):
    server = start_server("serve", "--config", write_settings(SETTINGS), env={"MIREC_REDIS_URL": valkey.url})
    run = start_command("loadtest", "--url", server.url, "--rate", "1", "--duration", "30")
    (locust,) = wait_for(psutil.Process(run.pid).children, timeout=60)
    wait_for(lambda: "locust" in locust.cmdline() and locust.cpu_times().user > 0.1, timeout=60)
    assert run.stop() == 128 + signal.SIGTERM
    assert not locust.is_running()


def test_requests_are_due_at_random_unless_they_are_asked_to_be_even():
    plan = LoadPlan(rate=200, seconds=50, warm_up_seconds=2)
    due = np.array(list(plan.due_times(np.random.default_rng(0))))
    gaps = np.diff(due)
    assert (np.sum(due < 2), len(due), gaps.min() >= 0, due[-1] < 52) == (400, 10_400, True, True)
    # Exponential gaps: a fraction 1 / e of them is longer than their mean.
    assert np.mean(gaps > 1 / 200) == pytest.approx(1 / np.e, abs=0.015)
    plan.even = True
    assert np.diff(list(plan.due_times(np.random.default_rng(0)))) == pytest.approx(1 / 200)
