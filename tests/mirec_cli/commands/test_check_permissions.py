"""What `mirec check` says of a Redis user's permissions."""

import re
from contextlib import closing

import pytest

from mirec.redis.commands import required_commands
from mirec_cli.preflight import preflight
from tests.faults.topologies import Topologies
from tests.support.acl import documented_rules, url_of_user
from tests.support.paths import program
from tests.support.processes import Valkey


@pytest.fixture(scope="module", params=["valkey", "redis"])
def server(request, tmp_path_factory):
    binary = None
    if request.param == "redis":
        program(binary := "redis-server")
    server = Valkey(tmp_path_factory.mktemp("acl"), "--appendonly", "yes", binary=binary)
    yield server
    server.stop()


@pytest.fixture
def check(write_settings):
    """The findings that are not `ok` for this URL, by the name of the check."""

    def check(url, more=""):
        findings = preflight(write_settings(f'redis_url = "{url}"\n{more}\n[feeds.home.channels.a]\n'))
        return {found.check: found for found in findings if found.result != "ok"}

    return check


def commands_named(findings):
    assert findings["Redis"].result == "failed"
    return re.search("may not run (.*)", findings["Redis"].detail)[1].split(", ")


def test_the_manuals_user_passes_and_each_command_taken_from_it_is_named(check, server):
    url = server.url.replace("/0", "/2")
    rules = documented_rules("A database")
    assert check(url_of_user(url, [server], rules)) == {}
    for name in required_commands(database=2):
        assert commands_named(check(url_of_user(url, [server], [*rules, f"-{name}"]))) == [name]


def test_a_user_with_the_obvious_categories_lacks_time(check, server):
    rules = ["~*", "+@read", "+@write", "+@scripting", "+@connection", "+info"]
    assert commands_named(check(url_of_user(server.url, [server], rules))) == ["TIME"]


@pytest.mark.parametrize("pattern", ["~other:*", "%R~mirec:*", "~mirec:v1:{shared}:*"])
def test_a_key_pattern_that_is_too_narrow_is_named(check, server, pattern):
    found = check(url_of_user(server.url, [server], [pattern, "+@all"]))["Redis"]
    assert found.result == "failed"
    assert "~mirec:*" in found.detail
    assert "may not run" not in found.detail


def test_a_user_without_info_must_accept_the_risk(check, server):
    url = url_of_user(server.url, [server], ["~*", "+@all", "-@dangerous"])
    assert {name: found.result for name, found in check(url).items()} == {
        "restarts": "warning",
        "eviction": "failed",
    }
    findings = check(url, "allow_lossy_redis = true")
    assert {found.result for found in findings.values()} == {"warning"}
    assert "restarts go undetected" in findings["restarts"].detail


def test_a_renamed_command_counts_as_forbidden(check, tmp_path, started):
    without_info = started(Valkey(tmp_path / "a", "--rename-command", "INFO", "hidden"))
    without_time = started(Valkey(tmp_path / "b", "--rename-command", "TIME", "hidden"))
    assert "allow INFO" in check(without_info.url)["eviction"].detail
    assert commands_named(check(without_time.url)) == ["TIME"]


def test_a_cluster_needs_its_own_commands_and_every_shard_is_asked(check, tmp_path, started):
    with closing(Topologies(tmp_path, started, tls=False)) as topologies:
        url, shards = topologies.cluster(count=2)
    url = url_of_user(url, shards, documented_rules())
    assert commands_named(check(url)) == ["ASKING", "CLUSTER|SLOTS", "COMMAND", "COMMAND|GETKEYS"]
    url_of_user(url, shards, documented_rules("A cluster"))
    assert check(url) == {}
    url_of_user(url, shards[1:], [*documented_rules("A cluster"), "-time"])
    assert commands_named(check(url)) == ["TIME"]
