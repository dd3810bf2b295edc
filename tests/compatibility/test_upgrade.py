"""A deployment of each release is upgraded under traffic, one process at a time, and loses nothing."""

import pytest

from tests.support.paths import RELEASED_DEMO_BUNDLE
from tests.support.processes import GENEROUS_TIMEOUTS, Process, Server
from tests.support.released import RELEASES, check_out
from tests.support.visitors import EXPERIMENT, FEED, GROUPS, KEYS, Visitors, assert_exact, learned
from tests.support.waiting import wait_for

SETTINGS = f"""{GENEROUS_TIMEOUTS}
[feeds.home]
model = "{RELEASED_DEMO_BUNDLE}"
horizon = "3650d"
update_interval = "250ms"
partitions = 2
channels = {{products = {{}}, videos = {{min_share = 0.2}}}}
"""
ADMIN = {"Authorization": "Bearer secret"}
STALE = frozenset(["stale_prices"])


@pytest.mark.parametrize("commit", RELEASES)
def test_all_that_a_release_stored_carries_on(
    commit, tmp_path, valkey, started, write_settings, start_command, start_server
):
    # The first release had no groups, experiments, blocks or live learning.
    has_all = commit != RELEASES[0]
    config = write_settings(f'redis_url = "{valkey.url}"\n{SETTINGS}{(GROUPS + EXPERIMENT) * has_all}')
    release = check_out(commit, tmp_path / "release")
    old_controller = started(Process([*release, "controller", "--config", config], tmp_path / "old.log"))
    old = started(Server("serve", "--config", config, log=tmp_path / "older.log", env=KEYS, program=release))
    visitors = started(Visitors(old.wait_until_ready(), names_channel=not has_all).start())
    visitors.wait_for_pages()
    bounds = {"channels": {"videos": {"min_share": 0.3}}}
    assert old.http.patch(f"{FEED}/bounds", json=bounds, headers=ADMIN).is_success
    if has_all:
        assert old.http.put(f"{FEED}/blocks/products1", json={}, headers=ADMIN).is_success
    visitors.wait_for_pages()
    visitors.finish()
    # Of these pages, half of the events come before the upgrade and half after.
    held = [event for number in range(10**6, 10**6 + 30) for event in visitors.page(number)]
    visitors.queue(held[::2])
    visitors.start().wait_for_pages()

    old_controller.stop()
    visitors.wait_for_pages(allowed=STALE)
    controller = start_command("controller", "--config", config)
    visitors.wait_for_pages(allowed=STALE)
    new = start_server("serve", "--config", config, env=KEYS)
    visitors.use(old, new)
    visitors.wait_for_pages()
    visitors.use(new)
    old.stop()
    visitors.queue(held[1::2])
    upgraded = len(visitors.pages)
    visitors.wait_for_pages()
    visitors.finish()
    visitors.resend()

    assert not visitors.rejected
    assert_exact(new, visitors, groups=has_all, arms=has_all)
    window = new.http.get(f"{FEED}/completeness", headers=ADMIN).json()
    assert (window["channels"]["videos"]["min_share"], window["losses"]) == (0.3, [])
    assert "Traceback" not in controller.output() + new.output()
    if has_all:
        assert "products1" not in {item["id"] for page in visitors.pages[upgraded:] for item in page["items"]}
        report = new.http.get(f"{FEED}/experiments/launch", headers=ADMIN).json()
        assert sum(arm["pages"] for arm in report["arms"].values()) == len(visitors.pages)
        wait_for(lambda: learned(new) >= len(visitors.accepted))
        assert learned(new) == len(visitors.accepted)
