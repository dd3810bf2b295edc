"""The estimates of live learning, and their limits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from mirec.live import (
    VIEW,
    ItemEvidence,
    LiveInputs,
    MemoryLearner,
    Outcome,
    PredictedPage,
    UserEvidence,
    learn,
)
from mirec.live import items as item_table
from mirec.live.items import AGE_TOKENS, item_columns
from mirec.live.offsets import candidate_offsets

HOUR = 3600
HALF_LIFE = 72 * HOUR
CLICK = 0
# The bundle predicts this logit for every item.
LOGIT = -2
seeds = st.integers(0, 2**32).map(np.random.default_rng)


def page_of(items, channel_row=1, *, at=0, age_group=0):
    values = np.tile([5.0, LOGIT], (len(items), 1))
    return PredictedPage(list(items), [channel_row] * len(items), values, [age_group] * len(items), at)


def offsets(live, items, *, channel_row=1, sign=1, first_shown=np.inf):
    rows = item_columns(np.array(items, np.uint32), np.zeros(len(items)), np.full(len(items), first_shown))
    channel_rows = np.full(len(items), channel_row)
    return candidate_offsets(live, rows, 0, channel_rows, np.float32([sign]), np.ones(2, np.float32))[1]


class Feed:
    """Shows pages a second apart, on which items are clicked at known rates."""

    def __init__(self, **options):
        self.learner = MemoryLearner(3, 1, half_life=HALF_LIFE, delay=1, **options)
        self.now = 0
        self._rng = np.random.default_rng(0)

    def show(self, true_offsets, *, pages, user=None, channel_row=1):
        for _ in range(pages):
            self.learner.inputs(user, self.now)
            rates = expit(LOGIT + np.array(list(true_offsets.values())))
            clicked = np.flatnonzero(self._rng.random(len(rates)) < rates).tolist()
            events = [(slot, VIEW) for slot in range(len(rates))] + [(slot, CLICK) for slot in clicked]
            self.learner.report(page_of(true_offsets, channel_row), user, events, self.now)
            self.now += 1

    def offsets(self, items, *, user=None, **options):
        return offsets(self.learner.inputs(user, self.now), items, **options)


def test_offsets_come_to_the_true_differences_and_then_fade():
    feed = Feed()
    feed.show({100: 0.8, 101: 0, 102: -0.8}, pages=2000)
    learned = feed.offsets([100, 101, 102])
    assert np.diff(learned) == pytest.approx([-0.8, -0.8], abs=0.25)
    feed.now += 20 * HALF_LIFE
    assert feed.offsets([100, 101, 102]) == pytest.approx(0, abs=0.001)


def test_when_clicks_stop_being_reported_the_items_seen_do_not_sink_below_the_rest():
    feed = Feed()
    for first in range(100, 2100, 10):
        feed.show(dict.fromkeys(range(first, first + 10), -np.inf), pages=5)
    seen, unseen = feed.offsets([2099, 9999])
    assert unseen - 0.1 < seen < unseen


def test_a_user_has_an_offset_and_an_affinity_that_no_other_user_gets():
    feed = Feed()
    for first in range(100, 700, 10):
        feed.show(dict.fromkeys(range(first, first + 5), 1.5), pages=1, user="keen", channel_row=1)
        feed.show(dict.fromkeys(range(first + 5, first + 10), 0.5), pages=1, user="keen", channel_row=2)
    liked, other = (feed.offsets([9999], user="keen", channel_row=row)[0] for row in (1, 2))
    assert liked > other + 0.2 > 0.4
    assert feed.offsets([9999], user="new") == pytest.approx(0, abs=0.01)


def test_one_users_repeated_clicks_lift_an_item_no_more_than_their_first():
    once, often, crowd = Feed(), Feed(), Feed()
    once.show({100: np.inf}, pages=1, user="fan")
    often.show({100: np.inf}, pages=500, user="fan")
    for user in range(20):
        crowd.show({100: np.inf}, pages=1, user=str(user))
    assert often.offsets([100]) == pytest.approx(once.offsets([100]), rel=0.01)
    assert once.offsets([100]) < 0.2 < 1 < crowd.offsets([100])


def test_an_item_learns_each_kind_of_action_once_from_a_user_and_no_view_after_it():
    user = UserEvidence.empty(3, 3)
    assert [user.admit_action(100, action) for action in (2, 2, 0, 1, 0)] == [True, False, True, True, False]
    assert (user.admit_view(100), user.admit_view(101), user.admit_action(101, 0)) == (False, True, True)


def test_one_users_views_cannot_sink_an_item_far():
    feed = Feed()
    feed.show({100: -np.inf}, pages=500, user="rival")
    assert -0.2 < feed.offsets([100]) < 0


def test_an_item_that_was_never_seen_starts_where_new_items_have_been():
    feed = Feed()
    feed.show(dict.fromkeys(range(100, 1101), 0), pages=2)
    feed.offsets([100])
    feed.now += 30 * HOUR
    for first in range(100, 1100, 5):
        old, new = range(first, first + 5), range(first + 2000, first + 2005)
        feed.show(dict.fromkeys(old, 0) | dict.fromkeys(new, 1), pages=2)
    old, unseen = feed.offsets([1100, 9999])
    assert unseen - old > 0.5


def test_a_burst_of_clicks_on_one_item_leaves_the_items_never_seen_alone():
    feed = Feed()
    feed.show({100: 0}, pages=1)
    items = feed.learner.inputs(None, feed.now).items
    burst = [Outcome(page_of([100]), None, 0, CLICK) for _ in range(200)]
    items.add(learn(items, burst, feed.now, HALF_LIFE), HALF_LIFE)
    assert feed.offsets([100, 9999]) == pytest.approx([3, 0], abs=0.001)


def test_a_late_action_goes_to_the_age_group_of_its_view():
    items, page = ItemEvidence.empty(1), page_of([100])
    on_view = learn(items, [Outcome(page, None, 0, VIEW)], 0, HALF_LIFE)
    items.add(on_view, HALF_LIFE)
    assert items.age_groups(np.uint32([100]), 50 * HOUR) == 5
    late = learn(items, [Outcome(page, None, 0, CLICK)], 50 * HOUR, HALF_LIFE)
    assert late.tokens.tolist() == on_view.tokens.tolist()


def test_a_late_action_weighs_as_much_as_if_it_had_come_with_its_view():
    tables = []
    for delay in (0, HALF_LIFE):
        items, page, user = ItemEvidence.empty(1), page_of([100]), UserEvidence.empty(3, 1)
        for action, now in ((VIEW, 0), (CLICK, delay)):
            items.add(learn(items, [Outcome(page, user, 0, action)], now, HALF_LIFE), HALF_LIFE)
        tables.append(items.at(np.uint32([100]), 2 * HALF_LIFE, HALF_LIFE))
    np.testing.assert_allclose(*tables, rtol=1e-5)


def test_the_bonus_fades_as_an_item_is_seen_and_follows_the_sign_of_the_weight():
    plain, exploring = Feed(), Feed(explore=1)
    for feed in (plain, exploring):
        feed.show({100: 0, 101: 0}, pages=10)
        feed.show({100: 0}, pages=1000)
    known, little_known, unseen = exploring.offsets([100, 101, 102]) - plain.offsets([100, 101, 102])
    assert 0 < 3 * known < little_known < unseen == pytest.approx(10**-0.5)
    assert exploring.offsets([102], sign=-1) == pytest.approx(-(10**-0.5), abs=0.01)


@pytest.mark.parametrize(("explore", "winner"), [(0, 100), (2, 101)])
def test_a_better_item_that_starts_behind_wins_the_slot_only_by_exploring(explore, winner):
    feed = Feed(explore=explore)
    true_offsets = {100: 0, 101: 1}
    feed.show({100: 0}, pages=2000)
    shown = []
    for _ in range(500):
        known, new = feed.offsets([100, 101])
        shown.append(101 if new - 0.2 > known else 100)
        feed.show({shown[-1]: true_offsets[shown[-1]]}, pages=1)
    assert set(shown[-100:]) == {winner}


@given(seeds)
def test_an_event_counts_once_however_often_it_comes(rng):
    events = [(slot, action) for slot in range(5) for action in (VIEW, CLICK) if rng.random() < 0.6]
    repeated = rng.permutation(events * 3).tolist()
    results = []
    for reported in (events, repeated):
        learner = MemoryLearner(3, 1, half_life=HALF_LIFE, delay=0)
        learner.report(page_of(range(100, 105)), None, reported, 0)
        results.append(learner.inputs(None, 0).items.evidence)
    np.testing.assert_allclose(*results, atol=1e-6)


@given(seeds)
def test_increments_give_the_same_table_in_any_order(rng):
    def increments():
        outcomes = [Outcome(page_of([int(item)]), None, 0, CLICK) for item in rng.integers(100, 110, 4)]
        return learn(ItemEvidence.empty(1), outcomes, rng.uniform(0, 3 * HALF_LIFE), HALF_LIFE)

    every = [increments() for _ in range(5)]
    forward, backward = ItemEvidence.empty(1), ItemEvidence.empty(1)
    for first, last in zip(every, reversed(every), strict=True):
        forward.add(first, HALF_LIFE)
        backward.add(last, HALF_LIFE)
    for name in ("tokens", "evidence", "times", "first_seen"):
        np.testing.assert_allclose(getattr(forward, name), getattr(backward, name), rtol=1e-5)


def test_a_full_table_drops_the_items_that_it_knows_least(monkeypatch):
    monkeypatch.setattr(item_table, "MAX_ITEMS", 50)
    feed = Feed()
    feed.show({100: 1.5, 101: -1.5}, pages=200)
    for first in range(200, 1000, 10):
        feed.show(dict.fromkeys(range(first, first + 10), 0), pages=1)
    live = feed.learner.inputs(None, feed.now)
    assert len(live.items.tokens) <= 50
    assert np.diff(offsets(LiveInputs(live.items, None, feed.now, HALF_LIFE), [100, 101])) < -1.5


@pytest.mark.parametrize(("by_bundle", "by_table"), [(5, 0), (0, 5), (5, 3), (3, 5)])
def test_an_item_is_as_old_as_the_bundle_or_the_table_knows_it_to_be(by_bundle, by_table):
    now = 50 * HOUR
    first_seen = {0: now, 3: now - 20 * HOUR, 5: 0}
    items = ItemEvidence.empty(1)
    items.add(
        learn(items, [Outcome(page_of([100]), None, 0, VIEW)], first_seen[by_table], HALF_LIFE), HALF_LIFE
    )
    page = page_of([100], at=now, age_group=by_bundle)
    increments = learn(items, [Outcome(page, None, 0, CLICK)], now, HALF_LIFE)
    assert np.intersect1d(increments.tokens, AGE_TOKENS).tolist() == [AGE_TOKENS[5]]

    items.add(increments, HALF_LIFE)
    live = LiveInputs(items, None, now, HALF_LIFE)
    unseen = offsets(live, [101], first_shown=first_seen[by_bundle])
    assert unseen == pytest.approx(items.age_offsets(now, HALF_LIFE)[by_bundle])
