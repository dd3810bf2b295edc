"""Reading items' groups and costs, and packing them."""

import numpy as np
import pytest
from hypothesis import given

from mirec.allocation.usage import UsageFormat, UsageReader
from tests.mirec.page.strategies import seeds
from tests.support.feeds import feed_with


def reader_of(channels=None, **groups):
    return UsageReader(feed_with(channels or {"a": {}}, groups=groups))


@pytest.mark.parametrize(
    ("match", "features", "is_member"),
    [
        ({"seller": "new"}, {"seller": "new"}, True),
        ({"seller": "new"}, {"seller": "New"}, False),
        ({"seller": "new"}, {"seller": None}, False),
        ({"seller": "new"}, {}, False),
        ({"seller": ["old", "new"]}, {"seller": "new"}, True),
        ({"tags": "hats"}, {"tags": ["shoes", "hats"]}, True),
        ({"tags": "hats"}, {"tags": "shoes, hats"}, False),
        ({"seller": "new", "local": True}, {"seller": "new"}, False),
        ({"seller": "new", "local": True}, {"seller": "new", "local": "true"}, True),
        ({"local": False}, {"local": 0}, True),
        ({"local": False}, {}, False),
        ({"shop": 7}, {"shop": "7.0"}, True),
        ({"shop": "007"}, {"shop": 7}, False),
    ],
)
def test_an_item_is_a_member_if_every_key_has_one_of_its_values(match, features, is_member):
    reader = reader_of(other={"match": {"seller": "none"}}, group={"match": match})
    assert reader.read([features]).tolist() == [[0, is_member]]


def test_the_last_of_64_groups_is_told_from_the_others():
    reader = reader_of(**{str(number): {"match": {"n": number}} for number in range(64)})
    assert reader.read([{"n": [0, 63]}]).nonzero()[1].tolist() == [0, 63]


@pytest.mark.parametrize(
    ("worth", "cost", "is_known"),
    [
        (2.5, 2.5, True),
        ("2.5", 2.5, True),
        (0, 0, True),
        *((each, 1, False) for each in (None, -3, "free", False, [])),
    ],
)
def test_an_unknown_cost_is_flagged_and_never_free(worth, cost, is_known):
    reader = reader_of(coupons={"match": {"coupon": True}, "cost": "worth"})
    usage = reader.read([{"coupon": True, "worth": worth}, {"worth": worth}])

    unknown = reader.settle_costs(usage, [2])

    assert usage.tolist() == [[1, cost], [0, 0]]
    assert unknown is None if is_known else unknown.tolist() == [[True], [False]]


def test_a_channels_cost_is_charged_only_where_that_channel_offers_the_item():
    reader = reader_of({"posts": {}, "ads": {"cost": "bid"}, "live": {}})
    usage = reader.read([{"bid": 4}, {}, {"bid": 4}, {"bid": 4}])

    assert reader.settle_costs(usage, [2, 1, 1]) is None
    assert usage[:, 0].tolist() == [0, 0, 4, 0]


@given(seeds)
def test_packed_usage_is_read_by_key_under_other_settings(rng):
    def draw_keys():
        groups = rng.permutation(64)[: rng.integers(65)]
        return [f"group:{name}" for name in groups] + [
            f"cost:{name}" for name in rng.permutation(5)[: rng.integers(1, 6)]
        ]

    writer, reader = UsageFormat(draw_keys()), UsageFormat(draw_keys())
    items = rng.integers(6)
    columns = {key: (rng.random(items) < 0.5) * (1 if key[0] == "g" else rng.random()) for key in writer.keys}
    usage = np.array(list(columns.values()), np.float32).T

    read = reader.unpack(reader.records_in(writer.pack(usage).tobytes(), writer.keys, items))

    expected = np.array([columns.get(key, np.zeros(items)) for key in reader.keys], np.float32).T
    np.testing.assert_array_equal(read, expected)
