import asyncio

import pytest

from service.ranking.batcher import ScoringBatcher

pytestmark = pytest.mark.anyio


def two_steps(name, steps, error=None):
    steps.append(f"{name}1")
    yield
    if error:
        raise error
    steps.append(f"{name}2")
    return name


def submit(batcher, steps, candidate_count=300):
    return asyncio.ensure_future(batcher.run(steps, candidate_count=candidate_count, is_only_request=False))


async def test_requests_go_through_each_stage_together_in_small_groups_and_a_large_one_alone():
    batcher = ScoringBatcher()
    steps = []
    sizes = {"a": 300, "b": 300, "c": 300, "d": 300, "e": 3000, "f": 300}
    results = await asyncio.gather(*(submit(batcher, two_steps(name, steps), sizes[name]) for name in sizes))
    assert results == list(sizes)
    assert " ".join(steps) == "a1 b1 c1 a2 b2 c2 d1 d2 e1 e2 f1 f2"


async def test_a_failed_or_cancelled_request_does_not_hold_up_its_group_or_later_ones():
    batcher = ScoringBatcher()
    steps = []
    failed = submit(batcher, two_steps("a", steps, KeyError()))
    cancelled, succeeding = (submit(batcher, two_steps(name, steps)) for name in "bc")
    await asyncio.sleep(0)
    cancelled.cancel()
    assert await succeeding == "c"
    assert isinstance(failed.exception(), KeyError)
    assert await submit(batcher, two_steps("d", steps)) == "d"
    assert " ".join(steps) == "a1 c1 c2 d1 d2"
