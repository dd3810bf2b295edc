"""Draws a feed and its traffic at random, with everything that goes wrong in real traffic, and runs them."""

import math
import zlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from mirec.allocation import window_at
from mirec.allocation.messages import starting_slack
from tests.support.allocation import (
    MIDNIGHT,
    STEPS_PER_UPDATE,
    SimulatedDeployment,
    costs_of,
    members,
    offers,
    with_usage,
)
from tests.support.feeds import feed_with

CHANNELS = ("posts", "videos", "live", "ads")
POSTS, VIDEOS, LIVE, ADS = range(4)
PAGE = 10
LATE_EVENTS = 1800
MAX_DELAY = 25 * 60
# A run is two windows of this many updates and pages each.
UPDATES = 100
PAGES = 2400


@dataclass
class Outcome:
    # What was drawn, for a failure's message.
    traits: dict
    # The most exposures that a window was ever above a cap plus its slack; negative if it never was.
    over_slack: float = -math.inf
    # The largest shortfall against a floor at the close of each window, as a fraction of the floor.
    floor_misses: list = field(default_factory=list)
    # The ads' share of their cap in the last window.
    cap_used: float = 0.0
    # By budget: the fraction of it that each window spent.
    spent: dict = field(default_factory=dict)


def draw_delay(rng, longest):
    """Return a description of a delay distribution, and a function that draws from it."""
    typical = math.exp(rng.uniform(0, math.log(longest)))
    kind = rng.choice(["constant", "lognormal", "pareto", "batched"])
    draw = {
        "constant": lambda rng, now: typical,
        "lognormal": lambda rng, now: typical * rng.lognormal(-1, 1.5),
        "pareto": lambda rng, now: typical / 4 * (1 + rng.pareto(0.8)),
        "batched": lambda rng, now: typical - now % typical,
    }[kind]
    return f"{kind} {typical:.0f} s", lambda rng, now: min(draw(rng, now), MAX_DELAY)


class UnkindRun:
    """One seed's run. Ads score best and are capped; live scores worst and has a floor.

    `with_groups` adds a capped group, one with a floor, and three budgets to the same traffic.
    """

    def __init__(self, seed, *, with_groups=False):
        rng = self._rng = np.random.default_rng(seed)
        self.traits = {"seed": seed}
        # Short windows with short delays, or long ones with delays of up to 25 minutes.
        self.interval = int(rng.choice([1, 6, 36]))
        self.horizon = UPDATES * self.interval
        self.workers = int(rng.integers(1, 5))
        cap = float(rng.choice([0.05, 0.1, 0.2]))
        channels = {
            "posts": {},
            "videos": {"max_share": 0.3} if rng.random() < 0.3 else {},
            "live": {"min_share": 0.1},
            "ads": {"max_share": cap, "min_share": float(rng.choice([0, 0.5, 0.8])) * cap},
        }
        count = "served" if rng.random() < 0.2 else "viewed"
        groups = {}
        self._offers = offers
        if with_groups:
            groups = self._draw_groups(np.random.default_rng([seed, 1]), channels)
        self.feed = feed_with(
            channels,
            groups=groups,
            horizon=self.horizon,
            update_interval=self.interval,
            late_events=LATE_EVENTS,
            count=count,
        )
        self.traits |= {"interval": self.interval, "workers": self.workers, "count": count, **channels}
        self.deployment = SimulatedDeployment(
            self.feed, self._offers(0.08, 0.1, 0.04, 0.2, per_channel=PAGE), workers=self.workers, seed=seed
        )
        self._draw_views()
        self._draw_arrivals()
        self._draw_callers()
        self._draw_restarts()

    def run(self):
        deployment = self.deployment
        outcome = Outcome(self.traits)
        step_seconds = self.interval / STEPS_PER_UPDATE
        caps = [each for each in self.feed.constraints if each.max_share < 1]
        started = Counter()
        for step in range(2 * UPDATES * STEPS_PER_UPDATE):
            for worker in self._worker_restarts.get(step, ()):
                deployment.workers[worker] = deployment.new_worker()
                started[(deployment.now - MIDNIGHT) // self.horizon] += self._window_is_starting()
            away = [span for span in self._controller_away if step in span]
            if any(step == span.stop for span in self._controller_away):
                deployment.restart_controller()
            deployment.run(step_seconds, PAGES / self.horizon, controller=not away, load=self._load)
            for start, counts in deployment.final.items():
                slack = PAGE * (self.workers + started[(start - MIDNIGHT) // self.horizon])
                for cap in caps:
                    over = self._used(start, cap) - cap.max_share * counts.total() - slack
                    outcome.over_slack = max(outcome.over_slack, over)
        floors = [each for each in self.feed.constraints if each.min_share]
        for start in (MIDNIGHT, MIDNIGHT + self.horizon):
            exposures = deployment.final[start].total()
            outcome.floor_misses.append(
                max(1 - self._used(start, each) / exposures / each.min_share for each in floors)
            )
            for each in self.feed.constraints:
                if each.max_total < math.inf:
                    outcome.spent.setdefault(each.name, []).append(self._used(start, each) / each.max_total)
        outcome.cap_used = deployment.shares(1)["ads"] / self.feed.channels["ads"].max_share
        return outcome

    def _used(self, start, constraint):
        if constraint.kind == "channel":
            return self.deployment.final[start][constraint.name]
        return self.deployment.used[start][constraint.key]

    def _draw_groups(self, rng, channels):
        """Sponsored items are half of the ads and a few others. Every budget is less than is wanted."""
        slots = PAGE * PAGES
        channels["videos"]["max_total"] = 0.1 * slots
        groups = {
            "mature": {"max_share": float(rng.choice([0.02, 0.1]))},
            "newcomers": {"min_share": 0.15},
            "sponsored": {"max_total": float(rng.choice([0.002, 0.02])) * slots},
            "coupons": {"max_total": float(rng.choice([0.02, 0.1])) * slots, "cost": "worth"},
        }
        self.traits |= groups
        columns = (
            members(0.2),
            members(0.1),
            lambda rng, channel, usage: rng.random(len(channel)) < np.where(channel == ADS, 0.5, 0.03),
            members(0.1),
            costs_of(3, median=5),
        )
        self._offers = lambda *means, **options: with_usage(offers(*means, **options), *columns)
        return {name: {"match": {name: True}, **bounds} for name, bounds in groups.items()}

    def _window_is_starting(self):
        """Whether a new worker gets a page of slack: it does until it can know that the window has begun."""
        allowances = self.deployment.snapshot and self.deployment.snapshot.allowances
        if not allowances or allowances.window_start != window_at(self.feed, self.deployment.now).start:
            return True
        return starting_slack(PAGE, self.feed.channels["ads"].max_share * allowances.exposures) > 0

    def _draw_views(self):
        """People see all of a page or scroll part of it, and some block ads."""
        rng = self._rng
        stop = float(rng.choice([0, 0.05, 0.12]))
        blocked = float(rng.choice([0, 0, 0.2, 0.4]))
        self.traits |= {"stop": stop, "blocked": blocked}

        def seen(rng, channels):
            depth = rng.geometric(stop) if stop else PAGE
            blocks = rng.random() < blocked
            return [slot for slot, channel in enumerate(channels[:depth]) if not (blocks and channel == ADS)]

        self.deployment.seen = seen

    def _draw_arrivals(self):
        """Views are late, alike or by channel. A channel falls silent for a while, and batches are lost."""
        rng = self._rng
        deployment = self.deployment
        longest = min(MAX_DELAY, self.horizon / 2)
        delays = [draw_delay(rng, longest) for _ in range(len(CHANNELS) if rng.random() < 0.6 else 1)]
        silences = []
        for _ in range(rng.choice([0, 1, 2])):
            start = MIDNIGHT + rng.uniform(-0.1, 1.9) * self.horizon
            silences.append((rng.integers(len(CHANNELS)), start, start + rng.uniform(0.05, 1) * longest))
        loss = float(rng.choice([0, 0, 0.01, 0.05]))
        batch_seconds = self.interval / STEPS_PER_UPDATE
        self.traits |= {
            "delays": [name for name, _ in delays],
            "silences": [(CHANNELS[c], round(a - MIDNIGHT), round(b - MIDNIGHT)) for c, a, b in silences],
            "loss": loss,
        }

        def arrival(rng):
            now = deployment.now
            times = [now + draw(rng, now) for _, draw in delays] * (len(CHANNELS) // len(delays))
            held = [False] * len(CHANNELS)
            for channel, start, end in silences:
                if start <= times[channel] < end:
                    times[channel] = min(end, now + MAX_DELAY)
                    held[channel] = True
            return [
                None if not was_held and self._is_lost(time, now, batch_seconds, loss) else time
                for time, was_held in zip(times, held, strict=True)
            ]

        deployment.arrival = arrival

    def _is_lost(self, arrives, served, batch_seconds, loss):
        """A batch holds the views that arrive together, of pages that were served together."""
        batch = (self.traits["seed"], int(arrives // batch_seconds), int(served // batch_seconds))
        return loss and zlib.crc32(repr(batch).encode()) < loss * 2**32

    def _draw_callers(self):
        """Workers get uneven loads, one caller has no ads, and requests are sent more than once."""
        rng = self._rng
        deployment = self.deployment
        self._load = rng.dirichlet(np.full(self.workers, 2.0)) if rng.random() < 0.5 else None
        no_ads = self.workers > 1 and rng.random() < 0.4
        if no_ads:
            # The lighter half of the workers, so that there are ads enough for their floor.
            lightest = np.argsort(np.ones(self.workers) if self._load is None else self._load)
            for worker in lightest[: self.workers // 2].tolist():
                deployment.offer_at[worker] = self._offers(0.08, 0.1, 0.04, None, per_channel=PAGE)
        retries = rng.choice(["none", "some", "storms"])
        deployment.attempts = {
            "none": lambda rng: 1,
            "some": lambda rng: 1 + (rng.random() < 0.2),
            "storms": lambda rng: 100 if rng.random() < 0.002 else 1,
        }[retries]
        self.traits |= {"uneven": self._load is not None, "no_ads": no_ads, "retries": str(retries)}

    def _draw_restarts(self):
        """Workers are replaced, and the controller is away for up to ten updates at a time."""
        rng = self._rng
        steps = 2 * UPDATES * STEPS_PER_UPDATE
        self._worker_restarts = {
            int(rng.integers(steps)): [int(rng.integers(self.workers))] for _ in range(rng.choice([0, 1, 6]))
        }
        starts = rng.integers(steps, size=rng.choice([0, 1, 3])).tolist()
        self._controller_away = [
            range(start, start + rng.integers(1, 10 * STEPS_PER_UPDATE)) for start in starts
        ]
        self.traits |= {"worker_restarts": sorted(self._worker_restarts), "away": self._controller_away}
