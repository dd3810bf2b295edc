import gc
import tracemalloc

import msgspec
import pytest

from mirec.bundle import load_bundle
from service.item_cache import Item, ItemCache, rows_of
from tests.support.places import DEMO_BUNDLE

BUDGET = 2**20


@pytest.mark.parametrize("feature_length", [0, 200, 5000])
def test_the_cache_stays_within_its_budget_and_keeps_the_newest(feature_length):
    bundle = load_bundle(DEMO_BUNDLE)
    tracemalloc.start()
    cache = ItemCache(BUDGET, bundle)
    for start in range(0, 6000, 200):
        items = [
            Item(f"item-{n}", msgspec.Raw(b'{"note":"%b"}' % (b"x" * feature_length)))
            for n in range(start, start + 200)
        ]
        for item in items:
            cache.put(item)
        rows_of(items + [cache.overridden(item, b'{"n":%d}' % start) for item in items], bundle)
    del items
    gc.collect()
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert 0.6 * BUDGET < held < 1.15 * BUDGET
    assert [item is not None for item in cache.find(["item-0", "item-5999"])] == [False, True]


def test_ever_changing_inline_features_do_not_push_the_catalogue_out():
    cache = ItemCache(BUDGET, None)
    cache.put(item := Item("kept", msgspec.Raw(b'{"a":1,"n":0}')))
    for n in range(10_000):
        last = cache.overridden(item, b'{"n":%d}' % n)
    assert bytes(last.features) == b'{"a":1,"n":9999}'
    assert cache.find(["kept"]) == [item]
