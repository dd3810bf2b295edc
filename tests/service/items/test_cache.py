import gc
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mirec.bundle import load_bundle
from service.items.cache import ItemBatch, ItemCache
from service.items.table import CacheTable
from tests.support.paths import DEMO_BUNDLE

BUDGET = 2**20


@pytest.fixture(scope="module")
def bundle():
    return load_bundle(DEMO_BUNDLE)


def override(cache, items, inline, check=lambda sent: sent):
    list(cache.override(items, inline, check))


@pytest.mark.parametrize("feature_length", [0, 200, 5000])
def test_the_cache_stays_within_its_budget_and_keeps_the_newest(bundle, feature_length):
    tracemalloc.start()
    cache = ItemCache(BUDGET, bundle)
    for start in range(0, 6000, 200):
        ids = [f"item-{n}" for n in range(start, start + 200)]
        for item_id in ids:
            cache.put(item_id, b'{"note":"%b"}' % (b"x" * feature_length))
        items = cache.find_cached(ids + ids)
        override(cache, items, dict.fromkeys(range(len(items.ids) // 2), b'{"n":%d}' % start))
        cache.encode(items)
    del items
    gc.collect()
    used_bytes, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.6 * BUDGET < used_bytes < 1.15 * BUDGET
    assert cache.find(["item-0", "item-5999"]).missing == [0]


def test_ever_changing_inline_features_do_not_push_the_catalogue_out():
    cache = ItemCache(BUDGET, None)
    cache.put("kept", b'{"a":1,"n":0}')
    for n in range(10_000):
        override(cache, items := cache.find(["kept"]), {0: b'{"n":%d}' % n})
    assert items.features == [b'{"a":1,"n":9999}']
    assert cache.find(["kept"]).features == [b'{"a":1,"n":0}']


def test_inline_features_may_fill_the_room_that_the_catalogue_leaves_and_give_it_back():
    def count_cached(ids):
        checked = []
        inline = dict.fromkeys(range(len(ids)), b'{"n":1}')
        items = ItemBatch(ids, [b"{}"] * len(ids), np.zeros((len(ids), 1), np.float32), [])
        override(cache, items, inline, lambda sent: checked.append(sent) or sent)
        return len(ids) - len(checked)

    cache = ItemCache(BUDGET, None)
    # The budget holds about 3,100 such entries, and a fifth of that is kept for inline ones.
    sent = [f"sent-{n}" for n in range(2800)]
    assert [count_cached(sent), count_cached(sent)] == [0, 2800]
    assert cache.has_room
    stored = [f"stored-{n}" for n in range(2400)]
    for item_id in stored:
        cache.put(item_id, b"{}")
    assert (cache.ids(), cache.has_room) == (stored, False)
    for n in range(5000):
        cache.put(f"more-{n}", b"{}")
    assert 600 < count_cached(sent) < 660


def test_items_in_use_survive_a_stream_of_ids_that_come_only_once():
    cache = ItemCache(BUDGET, None)
    popular = [f"popular-{n}" for n in range(50)]
    for item_id in popular:
        cache.put(item_id, b"{}")
    for start in range(0, 30_000, 300):
        assert cache.find(popular).missing == []
        for n in range(start, start + 300):
            cache.put(f"once-{n}", b"{}")
    assert cache.find(["once-0"]).missing == [0]


def test_rows_are_kept_apart_for_stored_and_inline_features(bundle):
    cache = ItemCache(BUDGET, bundle)
    cache.put("p1", b'{"price":10}')

    def twice_with_one_inline():
        override(cache, items := cache.find(["p1", "p1"]), {1: b'{"price":90}'})
        return items

    cache.encode(twice_with_one_inline())
    expected = bundle.item_rows(["p1", "p1"], [{"price": 10}, {"price": 90}])
    np.testing.assert_array_equal(twice_with_one_inline().rows, expected)


def test_inline_features_are_checked_once_and_not_encoded_if_they_are_the_stored_ones(bundle):
    cache = ItemCache(BUDGET, bundle)
    cache.put("p1", b'{"price":10}')
    cache.encode(stored := cache.find(["p1"]))
    checked = []

    def check(sent):
        checked.append(sent)
        return sent.replace(b" ", b"")

    for _ in range(2):
        override(cache, items := cache.find(["p1", "p1"]), {0: b'{"price":10}', 1: b'{"price": 10}'}, check)
        np.testing.assert_array_equal(items.rows, stored.rows.repeat(2, axis=0))
    assert checked == [b'{"price": 10}']


def test_a_row_computed_from_features_that_have_since_changed_is_not_kept(bundle):
    cache = ItemCache(BUDGET, bundle)
    cache.put("p1", b'{"price":10}')
    in_flight = cache.find(["p1"])
    cache.put("p1", b'{"price":90}')
    cache.encode(in_flight)
    cache.encode(later := cache.find(["p1"]))
    np.testing.assert_array_equal(in_flight.rows, bundle.item_rows(["p1"], [{"price": 10}]))
    np.testing.assert_array_equal(later.rows, bundle.item_rows(["p1"], [{"price": 90}]))


@given(st.lists(st.tuples(st.integers(0, 40), st.none() | st.integers(1, 3000)), max_size=200))
def test_a_crowded_table_gives_each_key_its_own_latest_entry_or_nothing(changes):
    table = CacheTable(4000, 1)
    latest = {}
    keys = [f"key-{n}" if n % 2 else n for n in range(41)]
    for step, (number, length) in enumerate(changes):
        key = keys[number]
        if length is None:
            table.drop(key)
            latest.pop(key, None)
        else:
            latest[key] = (b"%d" % step).ljust(length), step
            table.put(key, latest[key][0])
            table.set_row(key, latest[key][0], np.array([step]))
        features, rows, absent = table.find(keys)
        found = {keys[n]: (features[n], rows[n, 0]) for n in range(len(keys)) if n not in absent}
        assert found.items() <= latest.items()
        assert found.keys() == set(table.keys())
        assert np.isnan(rows[absent]).all()
        assert key in found or length is None or length > 2000
