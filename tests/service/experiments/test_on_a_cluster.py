import pytest

from benchmarks.valkey import scratch_cluster
from mirec import Candidate, Event, RankRequest, User
from tests.support.stack import running
from tests.support.waiting import wait_for

FEEDS = """
[feeds.home]
horizon = "3650d"
count = "served"
partitions = 4
channels = {products = {}, ads = {max_share = 0.5}}
experiments.launch = {control = "a", arms = {a = {}, b = {}}}
"""
CHANNELS = {"products": [Candidate(f"p{number}") for number in range(5)]}


@pytest.mark.long
def test_a_user_whose_pages_are_on_several_shards_counts_once(tmp_path):
    with (
        scratch_cluster() as url,
        running(tmp_path, FEEDS, MIREC_REDIS_URL=url, MIREC_ALLOW_LOSSY_REDIS="1") as stack,
    ):
        pages = [stack.client.rank("home", RankRequest(CHANNELS, user=User(n % 20))) for n in range(200)]
        stack.client.report("home", [Event("click", page.request_id, "p0") for page in pages])

        def is_complete():
            arms = stack.client.experiment("home", "launch").arms.values()
            totals = [sum(getattr(arm, name) for arm in arms) for name in ("users", "pages", "exposures")]
            return totals == [20, 200, 1000] and all(
                (arm.metrics["click_rate"].value, arm.completeness.exposures) == (0.2, arm.exposures)
                for arm in arms
            )

        wait_for(is_complete, timeout=60)
    assert "Traceback" not in stack.server.output() + stack.controller.output()
