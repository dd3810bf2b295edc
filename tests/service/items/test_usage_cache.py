"""The cache of items' groups and costs gives what reading their features would."""

import json

import numpy as np
import pytest

from service.items.usage import UsageCache
from tests.support.feeds import feed_with

FEED = feed_with(
    {"posts": {}},
    groups={f"g{number}": {"match": {"kind": number}} for number in range(63)}
    | {"paid": {"match": {"paid": True}, "cost": "fee"}},
)


def found(cache, items):
    usage, steps = cache.find([json.dumps(item).encode() for item in items])
    list(steps or ())
    return usage, steps is None


@pytest.mark.parametrize("budget_bytes", [0, 2000, 2**20])
def test_usage_is_right_however_small_the_cache(budget_bytes):
    rng = np.random.default_rng(0)
    cache = UsageCache(FEED, budget_bytes)
    for _ in range(20):
        numbers = rng.integers(300, size=150).tolist()
        items = [{"kind": each % 70, "paid": each % 3 == 0, "fee": each - 9.5} for each in numbers]
        np.testing.assert_array_equal(found(cache, items)[0], cache.reader.read(items))

    assert found(cache, items)[1] == (budget_bytes == 2**20)
    assert found(cache, [])[0].shape == (0, 65)
