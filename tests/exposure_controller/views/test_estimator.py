"""The view estimator alone, on traffic whose true rates and delays are known."""

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from exposure_controller.views import ServedSlots, ViewEstimator
from tests.support.allocation import MIDNIGHT, through_redis
from tests.support.feeds import feed_with

POSTS, ADS = 0, 1
BY_SLOT = np.array([1, 1, 1, 0.9, 0.6, 0.5, 0.45, 0.4, 0.2, 0.1])
STEP = 10


class Traffic:
    """Pages of ten with a fifth of the slots ads, and an estimate every ten seconds."""

    def __init__(self, seed=0, *, late_events=1800, pages_per_step=100):
        self.feed = feed_with({"posts": {}, "ads": {}}, update_interval=STEP, late_events=late_events)
        self.estimator = ViewEstimator(self.feed)
        self.now = MIDNIGHT
        self.rates = np.array([0.9, 0.5])
        self.delay = lambda rng, slots: np.full(len(slots.channel), 2.0)
        self.estimate = None
        self._rng = np.random.default_rng(seed)
        self._pages = pages_per_step
        self._unarrived = []

    def run(self, seconds):
        for _ in range(seconds // STEP):
            size = 10 * self._pages
            served_at = self._rng.uniform(self.now, self.now + STEP, self._pages).repeat(10)
            channel = (self._rng.random(size) < 0.2).astype(int)
            slots = ServedSlots(served_at, channel, np.arange(size) % 10, np.zeros(size, bool))
            self.estimator.add_served(slots)
            seen = slots.where(self._rng.random(size) < self.rates[channel] * BY_SLOT[slots.position])
            self._unarrived.append((seen, seen.served_at + self.delay(self._rng, seen)))
            self.now += STEP
            self._deliver()
            self.estimate = self.estimator.estimate(self.now)
        return self

    def true_in_flight(self):
        return sum(np.bincount(slots.channel, minlength=2) for slots, _ in self._unarrived)

    @property
    def window(self):
        return self.estimate.windows[MIDNIGHT]

    def _deliver(self):
        waiting = []
        for slots, arrives in self._unarrived:
            if (due := arrives <= self.now).any():
                self.estimator.add_seen(slots.where(due), arrives[due], slots.served_at[due])
            if not due.all():
                waiting.append((slots.where(~due), arrives[~due]))
        self._unarrived = waiting


DELAYS = {
    "prompt": lambda rng, n: np.full(n, 2.0),
    "constant": lambda rng, n: np.full(n, 250.0),
    "lognormal": lambda rng, n: np.minimum(rng.lognormal(3, 1.5, n), 500),
    "pareto": lambda rng, n: np.minimum(5 * (1 + rng.pareto(0.8, n)), 500),
}


@pytest.mark.parametrize("ads_delay", DELAYS)
@pytest.mark.parametrize("posts_delay", ["prompt", "lognormal"])
def test_rates_delays_and_views_in_flight_are_measured_for_each_channel(posts_delay, ads_delay):
    traffic = Traffic(late_events=600)
    kinds = [DELAYS[posts_delay], DELAYS[ads_delay]]
    traffic.delay = lambda rng, slots: np.choose(
        slots.channel, [kind(rng, len(slots.channel)) for kind in kinds]
    )
    estimate = traffic.run(1200).estimate
    assert estimate.rates.weights()[:, :10] == pytest.approx(np.outer(traffic.rates, BY_SLOT), abs=0.06)
    medians = [np.median(kind(np.random.default_rng(0), 10_000)) for kind in kinds]
    assert [channel.delay for channel in estimate.by_channel] == pytest.approx(medians, rel=0.2, abs=0.5)
    truth = traffic.true_in_flight()
    assert traffic.window.in_flight == pytest.approx(truth, rel=0.2, abs=20)
    assert abs(traffic.window.in_flight[ADS] - truth[ADS]) < 4 * traffic.window.variance[ADS] ** 0.5
    assert not any(channel.overdue for channel in estimate.by_channel)


def test_silent_channel_keeps_its_rate_for_good_and_its_views_count_as_coming():
    traffic = Traffic(late_events=300).run(400)
    traffic.delay = lambda rng, slots: np.where(slots.channel == ADS, np.inf, 2)
    assert [channel.overdue for channel in traffic.run(20).estimate.by_channel] == [False, True]
    estimate = traffic.run(900).estimate
    assert [channel.overdue for channel in estimate.by_channel] == [False, True]
    assert estimate.rates.rates == pytest.approx(traffic.rates, abs=0.05)
    assert traffic.window.in_flight[ADS] == pytest.approx(traffic.true_in_flight()[ADS], rel=0.06)

    traffic.delay = lambda rng, slots: np.full(len(slots.channel), 2.0)
    assert not traffic.run(20).estimate.by_channel[ADS].overdue
    assert traffic.window.in_flight[ADS] < 30
    assert traffic.window.doubtful[ADS] == pytest.approx(traffic.true_in_flight()[ADS], rel=0.06)


def test_lower_rate_is_distrusted_until_it_has_lasted_for_late_events():
    traffic = Traffic(late_events=300).run(400)
    traffic.rates[ADS] = 0.2
    assert traffic.run(250).estimate.by_channel[ADS].overdue
    assert traffic.estimate.rates.rates[ADS] == pytest.approx(0.5, abs=0.05)
    assert not traffic.run(250).estimate.by_channel[ADS].overdue
    assert traffic.estimate.rates.rates[ADS] == pytest.approx(0.2, abs=0.04)


def test_channel_that_never_had_a_view_is_presumed_seen_like_the_others():
    traffic = Traffic(late_events=300)
    traffic.rates[ADS] = 0
    for _ in range(3):
        estimate = traffic.run(200).estimate
        assert estimate.rates.rates == pytest.approx([0.9, 0.9], abs=0.05)
        assert estimate.by_channel[ADS].overdue


def test_longer_delay_that_lasts_is_learned():
    traffic = Traffic().run(300)
    traffic.delay = lambda rng, slots: np.where(slots.channel == ADS, 200.0, 2)
    assert traffic.run(100).estimate.by_channel[ADS].overdue
    ads = traffic.run(600).estimate.by_channel[ADS]
    assert (ads.overdue, ads.delay) == (False, pytest.approx(200, rel=0.2))
    assert traffic.window.in_flight[ADS] == pytest.approx(traffic.true_in_flight()[ADS], rel=0.1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pages_per_step", [2, 100])
def test_steady_views_are_not_called_overdue(seed, pages_per_step):
    traffic = Traffic(seed, pages_per_step=pages_per_step)
    assert not any(channel.overdue for _ in range(150) for channel in traffic.run(STEP).estimate.by_channel)


def test_memory_stays_bounded_across_a_long_pause():
    traffic = Traffic(late_events=300).run(400)
    size = len(msgspec.msgpack.encode(traffic.estimator.memory()))
    traffic.now += 30 * 86400
    estimate = traffic.run(400).estimate
    assert estimate.rates.rates == pytest.approx(traffic.rates, abs=0.05)
    assert len(traffic.estimator._cohorts) <= 300 / 5 + 1
    assert len(msgspec.msgpack.encode(traffic.estimator.memory())) == size


@given(
    late_events=st.sampled_from([0.5, 30, 1800, 7 * 86400]),
    update_interval=st.sampled_from([0.2, 1, 300]),
    steps=st.lists(
        st.tuples(
            st.sampled_from([0, 0.1, 3, 100, 5000]),
            st.sampled_from([0, 1, 400]),
            st.floats(0, 1),
            st.booleans(),
        ),
        max_size=12,
    ),
    seed=st.integers(0, 99),
)
def test_any_traffic_gives_finite_estimates_that_survive_a_takeover(
    late_events, update_interval, steps, seed
):
    channels = {"posts": {}, "ads": {}, "unused": {}}
    feed = feed_with(channels, late_events=late_events, update_interval=update_interval, horizon="60s")
    estimator = ViewEstimator(feed)
    rng = np.random.default_rng(seed)
    now = MIDNIGHT
    for seconds, size, rate, takeover in steps:
        now += seconds
        served_at = now - rng.uniform(0, seconds + 1, size)
        slots = ServedSlots(
            served_at, rng.integers(2, size=size), rng.integers(50, size=size), rng.random(size) < 0.1
        )
        estimator.add_served(slots)
        seen = slots.where(rng.random(size) < rate ** (1 + 9 * slots.channel))
        estimator.add_seen(seen, np.full(len(seen.channel), now), seen.served_at)
        if estimate := estimator.estimate(now):
            for window in estimate.windows.values():
                assert np.isfinite([window.in_flight, window.variance, window.doubtful]).all()
                assert min(window.in_flight + window.variance) >= 0
            assert all(1 <= each.tail_factor <= each.max_factor < np.inf for each in estimate.by_channel)
            if estimate.rates:
                assert ((estimate.rates.weights() > 0) & (estimate.rates.weights() <= 1)).all()
        if takeover:
            estimator = ViewEstimator(feed, through_redis(estimator.memory()))
            estimator.resume_at(now)
