import asyncio
import codecs
import json
import re
import shutil
from contextlib import aclosing, closing

import pytest
from typer.testing import CliRunner

from mirec import BoundsChange
from mirec.errors import MirecError
from mirec.redis.connection import connect
from mirec.redis.keys import Keys
from mirec.settings import load_settings
from mirec.store.bounds import change_bounds
from mirec.store.feed import FeedStore
from mirec.store.status import ChannelSnapshot
from mirec_cli.app import app
from mirec_cli.preflight import preflight
from tests.faults.topologies import Topologies
from tests.support.paths import DEMO_BUNDLE
from tests.support.processes import Valkey, run_mirec
from tests.support.stack import VIEWER, running
from tests.support.status import publish_status
from tests.support.waiting import free_port

CHANNELS = "[feeds.home.channels]\na = { min_share = 0.5 }\nb = {}\n"
FEEDS = f"""{CHANNELS}
[feeds.named]
horizon = "7d"
channels = {{ "[bold]x[/]" = {{ min_share = 0.5, max_share = 0.9 }}, "\\u001b[2J:smile:" = {{}} }}
"""


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("commands"), FEEDS) as stack:
        stack.expose("named", {"[bold]x[/]": 3, "\x1b[2J:smile:": 1})
        stack.counted("named", 4)
        yield stack


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def check(write_settings):
    """The findings for these settings, by the name of the check."""
    return lambda text: {found.check: found for found in preflight(write_settings(text))}


def test_the_file_from_init_passes_check_and_serves_pages(tmp_path, start_server, monkeypatch):
    monkeypatch.chdir(tmp_path)
    invoke("init")

    assert json.loads(invoke("check", "--json"))["ok"]
    server = start_server("up", "--config", "mirec.toml")
    page = server.http.post("/v1/feeds/home/rank", json={"channels": {"products": [{"id": "p1"}]}}).json()
    assert (page["model"], page["items"][0]["id"]) == (None, "p1")


def test_every_example_in_that_file_can_be_switched_on(tmp_path):
    invoke("init", tmp_path / "new" / "folder")
    path = tmp_path / "new" / "folder" / "mirec.toml"

    path.write_text(re.sub(r"^# (\w+ = )", r"\1", path.read_text(), flags=re.MULTILINE))

    assert load_settings(path).feeds["home"].channels["ads"].min_gap == 3


def test_init_never_overwrites(write_settings):
    path = write_settings("mine")

    with pytest.raises(MirecError, match="already exists"):
        invoke("init", path)

    assert path.read_text() == "mine"


def test_a_failed_check_gives_json_one_line_and_a_failing_exit(write_settings):
    result = run_mirec("check", "--json", "--config", write_settings("colour = 1\n" + CHANNELS), check=False)

    assert (result.returncode, result.stderr) == (1, "mirec: colour: unknown setting\n")
    assert json.loads(result.stdout)["ok"] is False


def test_check_reads_a_file_as_notepad_saves_it(tmp_path):
    path = tmp_path / "mirec.toml"
    path.write_bytes(codecs.BOM_UTF8 + CHANNELS.replace("\n", "\r\n").encode())

    assert "home (a, b)" in invoke("check", "--config", path)


@pytest.mark.parametrize(
    ("text", "name", "result", "words"),
    [
        ('host = "0.0.0.0"', "access", "failed", "no keys"),
        ('host = "0.0.0.0"\ninsecure = true', "access", "warning", "anyone"),
        ('api_keys = ["k"]', "access", "warning", "no viewer"),
        ('data_dir = "mirec.toml/data"', "Redis", "failed", "data_dir"),
        ('redis_url = "127.0.0.1"', "Redis", "failed", "must start with"),
        ('feeds.home.model = "misspelled"', "model of home", "failed", "does not exist"),
        ('feeds.home.model = "."', "model of home", "failed", "not a bundle"),
    ],
)
def test_check_names_what_is_wrong_with_the_settings(check, text, name, result, words):
    found = check(f"{text}\n{CHANNELS}")[name]

    assert found.result == result
    assert words in found.detail


def test_check_loads_the_bundle_as_a_ranker_would(check, tmp_path):
    bundle = shutil.copytree(DEMO_BUNDLE, tmp_path / "bundle")

    def result(more=""):
        return check(f'[feeds.home]\nmodel = "bundle"\n{more}\n{CHANNELS}')["model of home"].result

    assert result() == "ok"
    assert result("weights = { click = 1, sneeze = 0 }") == "ok"
    assert result("weights = { click = 1, sneeze = 1 }") == "failed"
    assert result('weights = { click = 1, sneeze = 1 }\nretrain = "1d"') == "ok"
    assert result("weights = { sneeze = 1 }") == "failed"
    for graph in bundle.rglob("*.onnx"):
        graph.write_bytes(graph.read_bytes()[:-1])
    assert result() == "failed"


@pytest.mark.parametrize(
    ("options", "name", "result", "words"),
    [
        ("--appendonly yes", "persistence", "ok", "is on"),
        ("--appendonly no", "persistence", "failed", "appendonly yes"),
        ("--rename-command CONFIG hidden", "eviction", "ok", "noeviction"),
        ("--maxmemory-policy volatile-lru", "eviction", "failed", "volatile-lru"),
        ("--maxmemory 1", "Redis", "failed", "maxmemory"),
        ("--user default on nopass ~* +@all -@write", "Redis", "failed", "write"),
        ("--requirepass hunter2", "Redis", "failed", "uthenticat"),
    ],
)
def test_check_tells_how_redis_is_set_up(check, tmp_path, started, options, name, result, words):
    valkey = started(Valkey(tmp_path / "valkey", *options.split()))

    found = check(f'redis_url = "{valkey.url}"\n{CHANNELS}')[name]

    assert found.result == result
    assert words in found.detail


def test_check_asks_every_shard_of_a_cluster(check, tmp_path, started):
    with closing(Topologies(tmp_path, started, tls=False)) as topologies:
        url, shards = topologies.cluster()
    shards[2].client.config_set("maxmemory-policy", "allkeys-lru")

    found = check(f'redis_url = "{url}"\n{CHANNELS}')

    assert (found["Redis"].result, found["eviction"].result) == ("ok", "failed")


def test_check_writes_nothing_to_redis(check, valkey):
    assert {found.result for found in check(f'redis_url = "{valkey.url}"\n{CHANNELS}').values()} == {"ok"}
    assert valkey.client.dbsize() == 0


def test_an_absent_redis_is_named_without_its_password(check):
    port = free_port()

    found = check(f'redis_url = "redis://:hunter2@127.0.0.1:{port}"\n{CHANNELS}')["Redis"]

    assert found.result == "failed"
    assert str(port) in found.detail
    assert "hunter2" not in found.detail


def test_check_holds_a_new_file_against_the_live_bounds(check, stack):
    stack.client.change_bounds("home", {"b": BoundsChange(min_share=0.4)})
    same = f'redis_url = "{stack.valkey.url}"\n{CHANNELS}'

    assert check(same)["state of home"].result == "warning"
    assert check(same.replace("0.5", "0.7"))["state of home"].result == "failed"


def test_check_warns_of_a_groups_live_bounds(check, valkey, write_settings):
    text = f'redis_url = "{valkey.url}"\n{CHANNELS}[feeds.home.groups.new]\nmatch = {{ new = true }}\n'
    settings = load_settings(write_settings(text))

    async def change():
        async with aclosing(connect(valkey.url)) as redis:
            store = FeedStore(redis, Keys(settings.namespace), "home")
            await change_bounds(store, settings.feeds["home"], {"new": {"min_share": 0.1}}, who="test")

    asyncio.run(change())

    assert check(text)["state of home"].detail == "live bounds override this file for new"


def test_status_prints_every_feed_with_names_as_text(stack):
    lines = [
        line.split() for line in invoke("status", "--url", stack.server.url, "--key", VIEWER).splitlines()
    ]

    assert lines[0][:3] == ["home:", "0", "exposures"]
    assert lines[-2][:6] == ["[bold]x[/]", "3", "75.00%", "50.00%", "90.00%", "150.0%"]
    assert lines[-1][:6] == [r"\x1b[2J:smile:", "1", "25.00%", "-", "-", "-"]


def test_status_warns_of_each_channel_whose_views_are_overdue(valkey, write_settings, start_server):
    config = write_settings(CHANNELS + '"\\u001b[2J" = {}\n')
    server = start_server("serve", "--config", config, env={"MIREC_REDIS_URL": valkey.url})
    overdue = ChannelSnapshot(view_rate=0.5, views_overdue=True)
    publish_status(valkey, "home", {"a": overdue, "b": ChannelSnapshot(view_rate=0.5), "\x1b[2J": overdue})

    printed = invoke("status", "--url", server.url)

    assert re.findall(r"^Views of (.*) are overdue", printed, re.MULTILINE) == ["a", r"\x1b[2J"]


def test_status_as_json_is_the_servers_completeness(stack):
    printed = invoke("status", "--url", stack.server.url, "--key", VIEWER, "--feed", "named", "--json")

    (feed,) = json.loads(printed)["feeds"]
    assert (feed["feed"], feed["channels"]["[bold]x[/]"]["share"]) == ("named", 0.75)


def test_status_says_when_it_needs_a_key_or_finds_no_server(stack):
    with pytest.raises(MirecError, match="MIREC_KEY"):
        invoke("status", "--url", stack.server.url)
    with pytest.raises(MirecError, match="cannot reach"):
        invoke("status", "--url", f"127.0.0.1:{free_port()}")
