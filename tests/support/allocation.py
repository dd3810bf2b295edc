"""Runs workers and a controller on a simulated clock, with unsynchronised reports and late events."""

import heapq
import itertools
from collections import Counter, defaultdict

import msgspec
import numpy as np

from exposure_controller.pricing import Pricer
from mirec.allocation import Allocator, window_at
from mirec.page import Candidates, PageRules, caller_scorer, fill_page

MIDNIGHT = 1_800_057_600
STEPS_PER_SECOND = 5


def offers(*means, per_channel=10, scale=1.0):
    """Return a request generator with scores around each channel's mean. None means no candidates."""
    channel = np.repeat([index for index, mean in enumerate(means) if mean is not None], per_channel)
    centre = np.array([means[index] for index in channel])
    return lambda rng: (channel, scale * centre * rng.lognormal(0, 0.5, len(channel)))


def fixed_scores(*scores):
    return lambda rng: (np.repeat(range(len(scores)), 10), np.repeat(scores, 10).astype(float))


def all_seen(rng, channels):
    return channels


def scrolling(rng, channels):
    return channels[: rng.geometric(0.12)]


def never_seen(rng, channels):
    return []


def through_redis(message):
    """Encode and decode a message, as storing it in Redis would."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(message), type=type(message))


class SimulatedDeployment:
    """One feed's workers and controller, in memory. Tests may change the public attributes between runs.

    `offer` generates a request's channels and scores, `seen` picks the items of a page that are seen, and
    `delay` is the range of the events' delay in seconds.
    """

    def __init__(self, feed, offer, *, workers=1, seen=all_seen, delay=(0, 0), seed=0, start=MIDNIGHT):
        self.feed = feed
        self.offer = offer
        self.seen = seen
        self.delay = delay
        self.pricer = Pricer(feed, None)
        self.snapshot = None
        self.stamped_on_arrival = False
        self.counts = defaultdict(Counter)
        self.served = Counter()
        self.pages = 0
        self.short_pages = 0
        self.utility = 0.0
        self.degraded = None
        self._rng = np.random.default_rng(seed)
        self._step = start * STEPS_PER_SECOND
        self._worker_numbers = itertools.count()
        self._reports = {}
        self._in_flight = []
        self.workers = [self.new_worker() for _ in range(workers)]

    @property
    def now(self):
        return self._step / STEPS_PER_SECOND

    def new_worker(self):
        return Allocator(self.feed, f"worker-{next(self._worker_numbers)}")

    def restart_controller(self):
        self.pricer = Pricer(self.feed, through_redis(self.pricer.state()))

    def change_bounds(self, **overrides):
        self.feed = self.feed.with_bounds(overrides)
        for worker in self.workers:
            worker.set_feed(self.feed)

    def run(self, seconds, rate=50, *, controller=True, load=None):
        """Simulate `seconds` at `rate` requests a second. `load` is each worker's fraction of them."""
        for _ in range(round(seconds * STEPS_PER_SECOND)):
            self._exchange(controller)
            self.burst(self._rng.poisson(rate / STEPS_PER_SECOND), load)
            self._step += 1
        return self

    def burst(self, pages, load=None):
        """Serve this many pages without advancing the clock."""
        rules = PageRules.from_settings(self.feed)
        size = self.feed.page_size
        for index in self._rng.choice(len(self.workers), pages, p=load):
            worker = self.workers[index]
            channel, scores = self.offer(self._rng)
            scorer = caller_scorer(scores, [len(scores)])
            candidates = Candidates(channel, np.ones(len(channel), bool))
            pricing = worker.prices_and_quotas(str(self.pages), size, self.now)
            page = fill_page(scorer, candidates, pricing, rules, page_size=size)
            worker.record(page, scorer, candidates, self.now)
            self._record_page(page, channel[page.slots].tolist(), pricing)

    def shares(self, window=None):
        """Return the shares of the last window, or of the one at that index, including events in flight."""
        counts = self.final_counts()[-1 if window is None else window]
        return {name: counts[name] / counts.total() for name in self.feed.channels}

    def final_counts(self):
        counts = defaultdict(Counter, {start: counted.copy() for start, counted in self.counts.items()})
        for _, start, names in self._in_flight:
            counts[start].update(names)
        return [counts[start] for start in sorted(counts)]

    def excess(self, name):
        """Return the most exposures by which any window exceeds the channel's cap."""
        cap = self.feed.channels[name].max_share
        return max(counts[name] - cap * counts.total() for counts in self.final_counts())

    def _record_page(self, page, channels, pricing):
        self.pages += 1
        self.degraded = pricing.degraded
        self.short_pages += len(channels) < page.size
        self.utility += sum(page.utility)
        names = list(self.feed.channels)
        self.served.update(names[channel] for channel in channels)
        arrives = self.now + self._rng.uniform(*self.delay)
        start = window_at(self.feed, arrives if self.stamped_on_arrival else self.now).start
        if seen := [names[channel] for channel in self.seen(self._rng, channels)]:
            heapq.heappush(self._in_flight, (arrives, start, seen))

    def _exchange(self, controller):
        """Deliver the events that are due, update prices once a second, and pass snapshots and reports."""
        while self._in_flight and self._in_flight[0][0] <= self.now:
            _, start, names = heapq.heappop(self._in_flight)
            self.counts[start].update(names)
        if controller and self._step % STEPS_PER_SECOND == 0:
            window = window_at(self.feed, self.now)
            starts = (window_at(self.feed, window.start - 1).start, window.start)
            counts = {start: dict(self.counts.get(start, {})) for start in starts}
            self.snapshot = through_redis(
                self.pricer.update(self.now, self.feed, counts, [*self._reports.values()])
            )
        for index, worker in enumerate(self.workers):
            if self.snapshot:
                worker.receive(self.snapshot, self.now)
            if (self._step + 2 * index + 3) % STEPS_PER_SECOND == 0:
                report = through_redis(worker.report(self.now))
                self._reports[report.worker_id] = report
