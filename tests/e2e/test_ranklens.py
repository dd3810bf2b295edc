"""End to end on real data: import, train, serve, and replay the test pages under a floor and a cap."""

import json
import time
from itertools import islice

import pytest
from msgspec.structs import replace

from mirec.logs.reading import read_pages
from mirec.logs.writing import write_pages
from tests.support.processes import GENEROUS_TIMEOUTS, run_mirec
from tests.support.waiting import wait_for

RATE = 50
HORROR_FLOOR = 0.09
DRAMA_CAP = 0.12
# Nothing can correct a window's last two or three updates, so a short window needs them closer together.
MIN_UPDATES = 25


def mirec_json(*arguments):
    return json.loads(run_mirec(*arguments, "--json").stdout)


@pytest.fixture
def imported(datasets, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")

    def run(split, pages=None):
        out = tmp_path / split
        run_mirec(
            "import",
            "metarank",
            datasets / "ranklens" / f"{split}.jsonl.gz",
            "--channel",
            "genres",
            "--out",
            out,
        )
        if pages:
            write_pages(out, islice(read_pages(out), pages), overwrite=True)
        return out

    return run


@pytest.fixture
def serve(write_settings, start_server):
    def start(logs, horizon):
        genres = {name for page in read_pages(logs) for name in page.channels}
        bounds = {"horror": f"min_share = {HORROR_FLOOR}", "drama": f"max_share = {DRAMA_CAP}"}
        lines = [GENEROUS_TIMEOUTS]
        for feed, feed_bounds in (("free", {}), ("bounded", bounds)):
            # Live learning would learn the test pages' clicks, and then be judged by them when they repeat.
            lines += [f"[feeds.{feed}]", 'model = "bundle"', f"horizon = {horizon}", "learn_live = false"]
            lines += [f"update_interval = {min(horizon / MIN_UPDATES, 1)}"]
            lines += [f'channels."{genre}" = {{{feed_bounds.get(genre, "")}}}' for genre in sorted(genres)]
        return start_server("up", "--config", write_settings("\n".join(lines)))

    return start


def stamped_now(logs):
    """A copy of the logs with the times that a replay gives them, since a film's age is a feature."""
    now_ms = round(time.time() * 1000)
    copy = logs.with_name("stamped-now")
    write_pages(copy, (replace(page, timestamp_ms=now_ms) for page in read_pages(logs)))
    return copy


def replay_free(server, logs, bundle):
    report = mirec_json("replay", logs, "--url", server.url, "--feed", "free", "--rate", 2 * RATE)
    evaluated = mirec_json("evaluate", bundle, stamped_now(logs))
    assert report["ndcg_at_10"] == pytest.approx(evaluated["ndcg_at_10"], abs=1e-3)
    assert report["shares"]["horror"] < 0.8 * HORROR_FLOOR, "the floor would not bind"
    assert report["shares"]["drama"] > 1.2 * DRAMA_CAP, "the cap would not bind"
    return report


def replay_bounded(server, logs, horizon, *options):
    """Replay to the bounded feed, and return the closed windows that had traffic from start to end."""
    report = mirec_json("replay", logs, "--url", server.url, "--feed", "bounded", "--rate", RATE, *options)
    assert report["rate"] > 0.95 * RATE

    def full_windows():
        newest_first = server.http.get("/v1/feeds/bounded/windows").json()["windows"]
        windows = [window for window in reversed(newest_first) if window["exposures"]]
        # The first holds the replay's start, and the one that completes its exposures holds its end.
        if sum(window["exposures"] for window in windows) == sum(report["exposures"].values()):
            windows.pop()
        return windows[1:]

    windows = wait_for(full_windows)
    print(f"bounded: NDCG@10 {report['ndcg_at_10']:.4f}, p99 {report['p99_ms']:.1f} ms")
    for window in windows:
        assert window["exposures"] >= 0.95 * RATE * horizon * 10
        print(window["exposures"], {name: window["channels"][name]["share"] for name in ("horror", "drama")})
    return windows


def assert_within(window, tolerance):
    horror = window["channels"]["horror"]
    drama = window["channels"]["drama"]
    assert horror["share"] == pytest.approx(HORROR_FLOOR, rel=tolerance)
    assert drama["share"] == pytest.approx(DRAMA_CAP, rel=tolerance)
    assert drama["exposures"] <= DRAMA_CAP * window["exposures"] + 10


@pytest.mark.long
@pytest.mark.realtime
@pytest.mark.timeout(1500)
def test_ranklens_is_ranked_well_and_held_within_two_percent_of_its_bounds(imported, serve, tmp_path):
    train = imported("train")
    test = imported("test")
    bundle = tmp_path / "bundle"
    started = time.monotonic()
    run_mirec("train", train, "--out", bundle)
    seconds = time.monotonic() - started
    server = serve(test, horizon=30)
    free = replay_free(server, test, bundle)
    print(f"trained in {seconds:.0f} s; free: NDCG@10 {free['ndcg_at_10']:.4f}, shares {free['shares']}")
    assert free["ndcg_at_10"] >= 0.58
    # One pass takes 36 s, so two cover a whole window wherever they start.
    for window in replay_bounded(server, test, 30, "--repeat", 2):
        assert_within(window, 0.02)
    assert seconds < 600


@pytest.mark.realtime
def test_a_part_of_ranklens_goes_through_the_whole_loop(imported, serve, tmp_path):
    train = imported("train", pages=2000)
    test = imported("test", pages=300)
    bundle = tmp_path / "bundle"
    run_mirec("train", train, "--out", bundle, "--epochs", 1)
    server = serve(test, horizon=10)
    # Random order gives 0.315.
    assert replay_free(server, test, bundle)["ndcg_at_10"] >= 0.5
    # Chance moves the floor's count by about ten exposures, and this window's floor is 450.
    assert_within(replay_bounded(server, test, 10, "--repeat", 4)[0], 0.1)
