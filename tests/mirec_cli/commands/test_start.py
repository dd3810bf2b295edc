"""A set-up that cannot work does not start, and `mirec check` gives the same reason."""

import os

import pytest

from mirec_cli.preflight import preflight
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import Valkey, run_mirec
from tests.support.waiting import free_port, wait_for

CHANNELS = "[feeds.home.channels]\na = {}\nb = {}\n"
MODEL = f'model = "{DEMO_BUNDLE}"\n'
EXPERIMENT = 'experiments.test = {control = "x", metric = "%s", arms = {x = {}, y = {%s}}}\n'


def refusal(command, config, **variables):
    """The one line with which the command refuses to start."""
    env = os.environ | {"MIREC_PORT": str(free_port())} | variables
    result = run_mirec(command, "--config", config, check=False, env=env, timeout=60)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


def failures(config):
    return [found.detail for found in preflight(config) if found.result == "failed"]


@pytest.mark.parametrize(
    ("feed", "named"),
    [
        ('model = "bundels/home"', "bundels/home does not exist"),
        ("weights = {click = 1, bid = 100}", "feeds.home.weights has no effect without a model"),
    ],
)
def test_check_up_and_serve_refuse_in_the_same_words(write_settings, tmp_path, feed, named):
    config = write_settings(f"[feeds.home]\n{feed}\n{CHANNELS}")

    (line,) = {refusal(command, config) for command in ("check", "up", "serve")}

    assert named in line
    assert not (tmp_path / "mirec-data").exists()


def test_a_misspelt_key_variable_stops_the_start(write_settings):
    assert "MIREC_API_KEYS?" in refusal("up", write_settings(CHANNELS), MIREC_API_KEY="secret")


@pytest.mark.parametrize(
    ("feed", "named"),
    [
        ("explore = 0.5", "home.explore"),
        ("learn_live = true", "home.learn_live"),
        ('shortlist_per_slot = "all"', "home.shortlist_per_slot"),
        (MODEL + 'learn_live = false\nlive_half_life = "1h"', "home.live_half_life"),
        (MODEL + "weights = {click = 1, bid = 100}", "gives bid a weight"),
        (MODEL + "weights = {click = 1, exposure = -0.1}", "home.weights.exposure"),
        (MODEL + "weights = {click = 0}", "gives no action a weight"),
        ("retrain_min_pages = 10", "home.retrain_min_pages"),
        ('max_views_period = "7d"', "home.max_views_period"),
        ('groups.g = {match = {new = true}, max_views_period = "7d"}', "groups.g.max_views_period"),
        (EXPERIMENT % ("click_rate", "weights = {click = 2}"), "arms.y.weights has no effect"),
        (MODEL + EXPERIMENT % ("click_rate", "weights = {click = 1, bid = 2}"), "gives bid a weight"),
        (EXPERIMENT % ("click_rate", 'model = "missing"'), "arms.y.model"),
        (EXPERIMENT % ("exposure_value", ""), "test.metric names no action"),
        (EXPERIMENT % ("_count", ""), "test.metric names no action"),
        ('log_sample = 0\nexperiments.t = {control = "a", arms.a = {}, attribution = "1d"}', "t.attribution"),
        (EXPERIMENT % ("clicks_count", ""), "the action is 'click'"),
        ("weights = {purchase = 1}\n" + EXPERIMENT % ("Purchase_value", ""), "the action is 'purchase'"),
    ],
)
def test_a_setting_that_can_have_no_effect_is_named(write_settings, feed, named):
    assert named in "; ".join(failures(write_settings(f"[feeds.home]\n{feed}\n{CHANNELS}")))


@pytest.mark.parametrize(
    "feed",
    [
        "learn_live = false\nexplore = 0\nweights = {click = 1}",
        'retrain = "1d"\nexplore = 0.5\nlearn_live = true\nweights = {click = 1, purchase = 5}',
        'model = "empty"\nexplore = 0.5',
        "explore = 0.5\n" + EXPERIMENT % ("exposure_count", MODEL.strip()),
        EXPERIMENT % ("purchase_value", ""),
        'model = "shared"\n[feeds.other]\nmodel = "shared"\nretrain = "1d"\nchannels = {a = {}}',
    ],
)
def test_a_setting_whose_model_is_to_come_and_one_that_asks_for_nothing_pass(write_settings, tmp_path, feed):
    (tmp_path / "empty").mkdir()
    assert failures(write_settings(f"[feeds.home]\n{feed}\n{CHANNELS}")) == []


@pytest.mark.parametrize(
    ("command", "options", "advice"),
    [
        ("up", "--appendonly no", "set appendonly yes"),
        ("serve", "--maxmemory 6mb --maxmemory-policy allkeys-lru", "set it to noeviction"),
        ("controller", "--appendonly no", "allow_lossy_redis = true"),
        ("serve", "--appendonly no --maxmemory 1", "set appendonly yes"),
        ("controller", "--requirepass hunter2", "uthenticat"),
    ],
)
def test_a_redis_that_loses_data_or_refuses_the_login_stops_the_start(
    write_settings, tmp_path, started, command, options, advice
):
    valkey = started(Valkey(tmp_path / "valkey", *options.split()))
    assert advice in refusal(command, write_settings(CHANNELS), MIREC_REDIS_URL=valkey.url)


def test_a_replica_will_do_and_one_setting_accepts_the_risk(write_settings, tmp_path, started):
    primary = started(Valkey(tmp_path / "a", "--appendonly", "no", "--repl-diskless-sync-delay", 0))
    text = f'redis_url = "{primary.url}"\n{CHANNELS}'
    assert failures(write_settings(text)) != []
    assert failures(write_settings("allow_lossy_redis = true\n" + text)) == []

    started(Valkey(tmp_path / "b", "--replicaof", "127.0.0.1", primary.port))
    wait_for(lambda: failures(write_settings(text)) == [])


def test_a_redis_that_is_away_at_the_start_is_checked_once_it_answers(
    write_settings, tmp_path, started, start_server
):
    port = free_port()
    config = write_settings(f'redis_url = "redis://127.0.0.1:{port}"\n{CHANNELS}')
    server = start_server("serve", "--config", config)

    started(Valkey(tmp_path / "valkey", "--maxmemory-policy", "allkeys-lru", port=port))

    assert server.popen.wait(60) == 1
    assert "allkeys-lru" in server.output().splitlines()[-1]


def test_a_worker_keeps_its_blocks_when_redis_comes_back_empty(
    write_settings, tmp_path, started, start_server
):
    valkey = started(Valkey(tmp_path / "valkey", "--appendonly", "no"))
    config = write_settings(f'redis_url = "{valkey.url}"\nallow_lossy_redis = true\n{CHANNELS}')
    server = start_server("serve", "--config", config)
    server.http.put("/v1/feeds/home/blocks/p0").raise_for_status()

    valkey.kill()
    valkey.start()

    wait_for(lambda: server.http.get("/v1/feeds/home/blocks").json().get("blocks"))
    page = server.http.post("/v1/feeds/home/rank", json={"channels": {"a": [{"id": "p0"}, {"id": "p1"}]}})
    assert [item["id"] for item in page.json()["items"]] == ["p1"]


def test_the_demo_keeps_out_of_a_deployments_data(tmp_path, valkey, start_server):
    (old_day := tmp_path / "data/logs/home/2020-01-01").mkdir(parents=True)
    refused = run_mirec("demo", "--data-dir", tmp_path / "data", check=False, timeout=60)
    assert (refused.returncode, "another --data-dir" in refused.stderr) == (1, True)

    env = {
        "MIREC_REDIS_URL": valkey.url,
        "MIREC_NAMESPACE": "live",
        "MIREC_ARCHIVE__DIR": str(old_day.parents[1]),
    }
    assert start_server("demo", "--no-traffic", env=env).stop() == 0
    assert {key.partition(b":")[0] for key in valkey.client.scan_iter()} == {b"mirec-demo"}
    assert list(old_day.parent.iterdir()) == [old_day]
