"""Inferring each feature's kind, and saying which are ignored."""

import random
from datetime import UTC, datetime

import numpy as np
import pytest

from mirec.features.tokens import Tokenizer
from models.dataset.fields import EntitySample, infer_fields

NOW = 1_790_000_000
INDICES = range(100)
_random = random.Random(0)
_WORDS = [f"word{n}" for n in range(40)]
COLUMNS = {
    "number": {
        "price": [n * 1.5 for n in INDICES],
        "age": [str(n) for n in INDICES],
        "paid": [1000 + n // 2 for n in INDICES],
        "stars": [("unrated", 3.5, 4, 4.5)[n % 4] for n in INDICES],
        "bracketed": [[n + 0.5] for n in INDICES],
        "views": [10**7 + 997 * n for n in INDICES],
    },
    "category": {
        "tab": [n % 5 for n in INDICES],
        "author_id": [1000 + n // 2 for n in INDICES],
        "shopId": [NOW - n // 2 for n in INDICES],
        "postcode": [f"{n // 2 * 2:02}123" for n in INDICES],
        "range": [("[10,100)", "[100,1k)", "0")[n % 3] for n in INDICES],
        "author": [f"Ann Writer{n % 30}" for n in INDICES],
        "app_version": [f"10.{1 + n % 3}.{10 + n % 7}" for n in INDICES],
        "month": [("May", "June", "July")[n % 3] for n in INDICES],
    },
    "list": {
        "tag": [f"{n % 40},{n % 7}" if n < 6 else n % 40 for n in INDICES],
        "genres": [["a", "b"][: n % 3] for n in INDICES],
        "sometimes_bare": [["a", "b"] if n % 5 == 0 else "a" for n in INDICES],
        "shelves": [_random.sample(range(50), 4) for _ in INDICES],
    },
    "vector": {
        "embedding": [[_random.random() for _ in range(8)] for _ in INDICES],
        "as_text": [f"[{_random.random()}, {_random.random()}]" for _ in INDICES],
        "quantised": [[_random.randint(-128, 127) for _ in range(16)] for _ in INDICES],
        "one_hot": [[int(n % 6 == k) for k in range(6)] for n in INDICES],
    },
    "time": {
        "seconds": [NOW - 900 * n for n in INDICES],
        "milliseconds": [1000 * (NOW - 900 * n) for n in INDICES],
        "iso": [datetime.fromtimestamp(NOW - 900 * n, UTC).isoformat() for n in INDICES],
        "day": [f"2026-09-{1 + n % 5:02}" for n in INDICES],
        "compact_day": [20260901 + n % 5 for n in INDICES],
        "birthday": [f"Mar 3, {1920 + n}" for n in INDICES],
    },
    "text": {
        "title": [f"Film, part {n}" for n in INDICES],
        "headline": [" ".join(_random.sample(_WORDS, 5)) for _ in range(50)] * 2,
        "chinese": ["".join(_random.choices("足球比赛天气预报新闻", k=9)) for _ in INDICES],
    },
}
KINDS = {name: kind for kind, columns in COLUMNS.items() for name in columns}
VALUES = {name: values for columns in COLUMNS.values() for name, values in columns.items()}


def inferred(columns, overrides=None):
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    ids = [str(n) for n in range(len(rows))]
    fields, ignored = infer_fields(
        EntitySample(ids, rows, np.ones(len(rows), int), [NOW] * len(rows)), overrides or {}
    )
    return {field.name: field for field in fields}, ignored


def kinds(columns, overrides=None):
    return {name: field.kind for name, field in inferred(columns, overrides)[0].items()}


def test_kinds_are_inferred_from_values_and_names():
    assert kinds(VALUES) == KINDS


@pytest.mark.parametrize(
    "odd", [["a", "b"], [0.5, 1.5], "1,3", "n/a", 7.5, "2026-03-01", "several words of prose", True]
)
def test_one_odd_value_changes_no_kind(odd):
    assert kinds({name: [*values[:-1], odd] for name, values in VALUES.items()}) == KINDS


@pytest.mark.parametrize(
    ("days_before", "kind"),
    [
        ((9, 10, 11), "category"),
        ((9, 10, 30), "time"),
        ((-2, -1, 1), "time"),
        (np.linspace(9, 11, 50).tolist(), "time"),
    ],
    ids=["launched together", "far apart", "still arriving", "seldom shared"],
)
def test_times_whose_age_would_only_date_the_logs_are_categories(days_before, kind):
    rows = [{"published": NOW - 86400 * days_before[n % len(days_before)]} for n in INDICES]
    five_days = np.linspace(NOW, NOW + 5 * 86400, len(rows)).tolist()
    (field,), _ = infer_fields(EntitySample(list(map(str, INDICES)), rows, np.ones(100, int), five_days), {})
    assert field.kind == kind


def test_an_override_sets_the_kind():
    overrides = {"tab": "number", "seconds": "number", "author": "text", "shelves": "vector"}
    assert kinds(VALUES, overrides) == KINDS | overrides


def test_every_feature_that_is_left_out_has_its_reason():
    columns = {
        "constant": [0] * 100,
        "same_vector": [[0.5, 0.25]] * 100,
        "url": [f"https://shop.example/item/{n}" for n in INDICES],
        "empty": [""] * 100,
        "price": VALUES["price"],
        "tab": VALUES["tab"],
        "author": VALUES["author"],
    }
    fields, ignored = inferred(columns, {"price": "ignore", "tab": "vector", "author": "time"})
    assert not fields
    assert ignored == {
        "constant": "never changes",
        "same_vector": "never changes",
        "url": "a different value every time",
        "empty": "always empty",
        "price": "as asked",
        "tab": "not vectors",
        "author": "not times",
    }
    fields, ignored = inferred({f"f{n:03}": [0, 1] for n in range(102)})
    assert (len(fields), ignored) == (100, dict.fromkeys(("f100", "f101"), "beyond the 100 most common"))


def test_presence_is_the_share_with_a_readable_value():
    fields, _ = inferred({"price": [None] * 10 + ["n/a"] * 15 + VALUES["price"][25:]})
    assert fields["price"].presence == 0.75


def test_a_long_vector_keeps_its_main_directions_whatever_one_outlier_does():
    rng = np.random.default_rng(0)
    topics = rng.normal(size=(500, 10))
    vectors = 5 + topics @ rng.normal(size=(10, 200)) + 0.1 * rng.normal(size=(500, 200))
    vectors[0] = 1e300
    (field,) = inferred({"v": vectors.tolist()})[0].values()
    assert field.longest == 64
    components = Tokenizer([field])([None] * 499, [{"v": v} for v in vectors[1:].tolist()]).weights[:, 1:]
    assert np.mean(np.sum(components**2, axis=1)) == pytest.approx(1, abs=0.1)
    residuals = np.linalg.lstsq(components, topics[1:] - topics[1:].mean(axis=0))[1]
    assert residuals.max() / 499 < 0.02
