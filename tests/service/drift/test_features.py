"""Which features count as drifted, and what sampling them may cost."""

import copy

import pytest
from msgspec.structs import replace

from mirec.bundle import load_bundle
from mirec.features.schema import Field
from service.drift.budget import CpuBudget
from service.drift.features import FeatureCheck
from tests.support.paths import RELEASED_DEMO_BUNDLE


def problems(bundle, presence, values, reported=()):
    """Judge these values of a number that ran from 5 to 100 in training."""
    bundle = copy.copy(bundle)
    fields = (Field("price", "number", (5, 20, 100), presence=presence),)
    schema = replace(bundle.description.schema, item_fields=fields, viewer_fields=())
    bundle.description = replace(bundle.description, schema=schema)
    check = FeatureCheck(bundle)
    samples = [check.sample({"price": value}, {}, 0) for value in values]
    return [(drift.problem, drift.share) for drift in check.judge(samples, reported)]


@pytest.mark.parametrize(
    ("presence", "values", "expected"),
    [
        (1, [5, "20", 100] * 20, []),
        (1, [None, "", [], 20] * 15, [("absent", 0.75)]),
        (1, [None, 20, 20] * 20, []),
        (1, ["cheap"] * 45 + [20] * 15, [("unreadable", 0.75)]),
        (1, [9000, 0.2, 101, 20] * 15, [("out_of_range", 0.75)]),
        # Too few samples.
        (1, [None] * 29, []),
        # A feature of one channel: its part of the traffic may shrink, but it may not vanish.
        (0.4, [None] * 57 + [20] * 3, []),
        (0.4, [None] * 60, [("absent", 1)]),
        (0.4, [None] * 40 + ["cheap"] * 20, [("unreadable", 1)]),
        (0.1, [None] * 60, []),
        # Training could not read most of it either.
        (0.3, ["n/a", "n/a", 20] * 20, []),
        # The demo's bundle has no presence, and had items without a price.
        (None, [None] * 60, []),
        (None, [None] * 40 + ["cheap"] * 20, [("unreadable", 1)]),
    ],
)
def test_a_feature_is_reported_when_most_of_its_expected_values_are_unusable(
    demo_bundle, presence, values, expected
):
    assert problems(demo_bundle, presence, values) == expected


def test_a_finding_near_the_limit_does_not_come_and_go(demo_bundle):
    values = [None] * 27 + [20] * 33
    assert problems(demo_bundle, 1, values) == []
    assert problems(demo_bundle, 1, values, reported=["price"]) == [("absent", 0.45)]


def test_an_older_bundle_misses_only_the_features_that_training_always_had():
    check = FeatureCheck(load_bundle(RELEASED_DEMO_BUNDLE))
    found = {drift.feature for drift in check.judge([check.sample({}, {}, 0)] * 60, ())}
    assert {"rating", "user.age", "context.hour"} <= found
    assert not found & {"price", "seconds"}


def test_samples_take_their_share_of_the_requests_time():
    budget = CpuBudget(0.003, 0.03)
    samples = 0
    for number in range(100_000):
        if budget.earn(0.002, now=number * 0.002):
            budget.spend(0.0001)
            samples += 1
    # Of 200 s: the share, a ten-thousandth of the clock's time, and the 0.03 s that it starts with.
    assert samples * 0.0001 == pytest.approx(0.6 + 0.02 + 0.03, abs=0.005)
