"""Runs workers and a controller on a simulated clock, with unsynchronised reports and late events."""

import heapq
import itertools
from collections import Counter, defaultdict

import msgspec
import numpy as np

from exposure_controller.counting.views import ViewTracker
from exposure_controller.counting.windows import WindowCounter
from exposure_controller.joining.joiner import Joiner
from exposure_controller.joining.stored_slots import StoredSlots
from exposure_controller.pricing import Counts, Pricer
from mirec.allocation import Allocator, window_at
from mirec.page import Candidates, PageRules, caller_scorer, fill_page
from mirec.redis.keys import Keys
from mirec.redis.streams import Cursor
from mirec.store.counts import PartitionProgress, PartitionStore
from mirec.store.events import EventsRead, remembered_ms
from mirec.store.feed import FeedStore
from mirec.store.receipts import feed_receipts
from mirec.wire.events import CheckedEvent

MIDNIGHT = 1_800_057_600
STEPS_PER_UPDATE = 5
# A takeover starts from what had been learned about views up to this many updates before.
_STORE_VIEWS_UPDATES = 5


def offers(*means, per_channel=10, scale=1.0):
    """Return a request generator with scores around each channel's mean. None means no candidates."""
    channel = np.repeat([index for index, mean in enumerate(means) if mean is not None], per_channel)
    centre = np.array([means[index] for index in channel])
    return lambda rng: (channel, scale * centre * rng.lognormal(0, 0.5, len(channel)))


def with_usage(offer, *columns):
    """Give a generator's candidates usage. A column is a function of (rng, channels, usage so far)."""

    def offer_with_usage(rng):
        channel, scores = offer(rng)
        usage = np.zeros((len(channel), len(columns)), np.float32)
        for index, column in enumerate(columns):
            usage[:, index] = column(rng, channel, usage)
        return channel, scores, usage

    return offer_with_usage


def members(fraction):
    """A column for a group that has this fraction of the candidates."""
    return lambda rng, channel, usage: rng.random(len(channel)) < fraction


def costs_of(group, median):
    """A column for the log-normal costs of the group in an earlier column."""
    return lambda rng, channel, usage: usage[:, group] * median * rng.lognormal(0, 0.6, len(channel))


def fixed_scores(*scores):
    return lambda rng: (np.repeat(range(len(scores)), 10), np.repeat(scores, 10).astype(float))


def all_seen(rng, channels):
    """Return the positions that are seen, given a page's channels. So do the functions that follow."""
    return range(len(channels))


def scrolling(rng, channels):
    return range(min(rng.geometric(0.12), len(channels)))


def never_seen(rng, channels):
    return []


def through_redis(message):
    """Encode and decode a message, as storing it in Redis would."""
    return msgspec.msgpack.decode(msgspec.msgpack.encode(message), type=type(message))


class SimulatedController:
    """A partition's consumer and the feed's leader, with the stream that they read and what they store."""

    def __init__(self, feed):
        self.pricer = Pricer(feed, None)
        # The last stream entry written, and those not read yet.
        self.last_entry = 0
        self._events = []
        self._arrived_ms = []
        self._receipts = []
        self._memory = None
        self._reads = 0
        self._read_at = 0
        self._counts = Counts({})
        self.take_over(feed, {})

    def take_over(self, feed, windows, chunks=(), memory=None):
        self.windows = windows
        self._joiner = Joiner(feed)
        self._joiner.restore(chunks, StoredSlots())
        self._chunks = list(chunks)
        tracker = ViewTracker(feed, {None: memory})
        list(tracker.restore(self._joiner, self._read_at) if self._reads else ())
        # None if the feed counts served items.
        self.views = tracker.estimators.get(None)
        store = PartitionStore(FeedStore(None, Keys("mirec"), "home"), 0)
        self._subscribers = tracker, WindowCounter(feed, store, PartitionProgress(), windows)

    def append(self, now, events=(), receipts=None):
        """Add an entry to the stream, and return its id."""
        self._events += events
        self._arrived_ms += [round(now * 1000)] * len(events)
        if receipts:
            self._receipts.append(receipts)
        self.last_entry += 1
        return self.last_entry, 0

    def count(self, now):
        now_ms = round(now * 1000)
        read = EventsRead(Cursor(), through_ms=now_ms, now_ms=now_ms)
        read.events, read.arrived_ms, read.receipts = self._events, self._arrived_ms, self._receipts
        self._events, self._arrived_ms, self._receipts = [], [], []
        joined, chunk = self._joiner.join(read)
        for subscriber in self._subscribers:
            subscriber.take(joined)
        self._joiner.expire(now_ms)
        if chunk:
            self._chunks.append((now_ms, chunk))
        estimate = self.views and self.views.estimate(now)
        if self.views and self._reads % _STORE_VIEWS_UPDATES == 0:
            self._memory = self.views.memory()
        self._reads += 1
        self._read_at = now
        exposures = {span[0]: dict(self.windows[span].exposures) for span in sorted(self.windows)}
        usage = {span[0]: dict(window.usage) for span, window in self.windows.items()}
        self._counts = Counts(exposures, [estimate] if estimate else [], [(self.last_entry, 0)], usage=usage)

    def publish(self, now, feed, reports):
        window = window_at(feed, now)
        starts = (window_at(feed, window.start - 1).start, window.start)
        counts = self._counts._replace(
            exposures={start: self._counts.exposures.get(start, {}) for start in starts},
            lag=now - self._read_at,
        )
        return through_redis(self.pricer.update(now, feed, counts, reports))

    def restart(self, feed):
        self.pricer = Pricer(feed, through_redis(self.pricer.state()))
        oldest_ms = self._read_at * 1000 - remembered_ms(feed)
        chunks = [chunk for chunk in self._chunks if chunk[0] >= oldest_ms]
        self.take_over(feed, self.windows, chunks, self._memory and through_redis(self._memory))


class SimulatedDeployment:
    """One feed's workers and controller, in memory. Tests may change the public attributes between runs.

    `offer` generates a request's channels and scores, and `seen` picks the positions of a page that are seen.
    `delay` is the range of the events' delay in seconds. For more than that, set `arrival`: given the random
    generator, it returns when each channel's views of a page served now will arrive, or None if never.
    """

    def __init__(self, feed, offer, *, workers=1, seen=all_seen, delay=(0, 0), seed=0, start=MIDNIGHT):
        self.feed = feed
        self.offer = offer
        # By worker index, for callers that offer other candidates than the rest.
        self.offer_at = {}
        self.seen = seen
        self.delay = delay
        self.arrival = lambda rng: [self.now + rng.uniform(*self.delay)] * len(feed.channels)
        # Returns how many times a request is sent, each time to any worker. People see the last reply.
        self.attempts = lambda rng: 1
        self.controller = SimulatedController(feed)
        self.snapshot = None
        self.stamped_on_arrival = False
        # By window start: the exposures that have been counted or will be.
        self.final = defaultdict(Counter)
        # The same for groups and costs, by constraint key.
        self.used = defaultdict(Counter)
        self.served = Counter()
        self.pages = 0
        self.short_pages = 0
        self.utility = 0.0
        self.degraded = None
        self._rng = np.random.default_rng(seed)
        self._names = list(feed.channels)
        self._usage_keys = feed.usage_keys
        self._start = start
        self._step = 0
        self._worker_numbers = itertools.count()
        self._reports = {}
        self._in_flight = []
        self._unsent = defaultdict(list)
        self._items_by_request = {}
        self._marked = set()
        self.workers = [self.new_worker() for _ in range(workers)]

    @property
    def now(self):
        return self._start + self._step * self.feed.update_interval / STEPS_PER_UPDATE

    @property
    def pricer(self):
        return self.controller.pricer

    def new_worker(self):
        worker = Allocator(self.feed, f"worker-{next(self._worker_numbers)}")
        if self.snapshot:
            worker.receive(self.snapshot, self.now)
        return worker

    def restart_controller(self):
        self.controller.restart(self.feed)

    def change_bounds(self, **overrides):
        self.feed = self.feed.with_bounds(overrides)
        for worker in self.workers:
            worker.set_feed(self.feed, self.now)

    def count_outside(self, **exposures):
        """Report exposures of pages that mirec did not serve."""
        events = [
            CheckedEvent("exposure", f"outside-{self._step}", f"{name}{item}", round(self.now * 1000), name)
            for name, count in exposures.items()
            for item in range(count)
        ]
        self.controller.append(self.now, events)
        self.controller.count(self.now)
        self.final[window_at(self.feed, self.now).start].update(exposures)

    def lose_counts(self):
        """Forget the exposures counted so far, as Redis would if it were emptied."""
        for (start, _), counts in self.controller.windows.items():
            self.final[start].subtract(counts.exposures)
        self.controller.take_over(self.feed, {})

    def run(self, seconds, rate=50, *, controller=True, load=None):
        """Simulate `seconds` at `rate` requests a second. `load` is each worker's fraction of them."""
        step_seconds = self.feed.update_interval / STEPS_PER_UPDATE
        for _ in range(round(seconds / step_seconds)):
            self._exchange(controller)
            self.burst(self._rng.poisson(rate * step_seconds), load)
            self._step += 1
        return self

    def burst(self, pages, load=None):
        """Serve this many requests without advancing the clock."""
        rules = PageRules.from_settings(self.feed)
        for index in self._rng.choice(len(self.workers), pages, p=load).tolist():
            offered = self.offer_at.get(index, self.offer)(self._rng)
            request_id = str(self.pages)
            attempts = self.attempts(self._rng)
            page, served = self.serve(index, request_id, offered, rules, own_id=attempts > 1)
            for _ in range(attempts - 1):
                page, served = self.serve(self._rng.integers(len(self.workers)), request_id, offered, rules)
            self.show(page, served)
        self.send_receipts()

    def serve(self, worker_index, request_id, offered, rules=None, *, own_id=True):
        """Fill and record one page. Nobody sees it, unless the feed counts served items."""
        worker = self.workers[worker_index]
        size = self.feed.page_size
        channel, scores, usage = (*offered, None)[:3]
        scorer = caller_scorer(scores, [len(scores)])
        candidates = Candidates(channel, np.ones(len(channel), bool), usage=usage)
        pricing = worker.prices_and_quotas(request_id, size, self.now, usage)
        page = fill_page(
            scorer, candidates, pricing, rules or PageRules.from_settings(self.feed), page_size=size
        )
        items = list(map(str, page.slots))
        served = worker.record(
            request_id, items, page, candidates, self.now, may_be_retry=own_id, utility=scorer.pointwise
        )
        self.degraded = pricing.degraded
        if items:
            self._unsent[worker].append(served)
        if self.feed.count == "served":
            earlier = self._items_by_request.setdefault(request_id, set())
            self._count(self.now, served, [slot for slot, item in enumerate(items) if item not in earlier])
            earlier.update(items)
        return page, served

    def send_receipts(self):
        """Do for each worker what `append_receipts` does."""
        for worker, pages in self._unsent.items():
            retries = []
            for page in pages:
                retries.append(page.request_id in self._marked)
                self._marked.add(page.request_id)
            receipts = feed_receipts(self.feed, pages)
            receipts.retries = retries
            entry_id = self.controller.append(self.now, (), receipts)
            for page, is_retry in zip(pages, retries, strict=True):
                worker.stored(page, 0, entry_id, is_retry=is_retry)
        self._unsent.clear()

    def shares(self, window=None):
        """Return the shares of the last window, or of the one at that index, including events in flight."""
        counts = self.final_counts()[-1 if window is None else window]
        return {name: counts[name] / counts.total() for name in self.feed.channels}

    def final_counts(self):
        return [self.final[start] for start in sorted(self.final)]

    def excess(self, name):
        """Return the most exposures by which any window would exceed the channel's cap if traffic stopped."""
        cap = self.feed.channels[name].max_share
        return max(counts[name] - cap * counts.total() for counts in self.final_counts())

    def show(self, page, served):
        """Show a page to its user, and send the events of what is seen on their way."""
        self.pages += 1
        self.short_pages += len(page.slots) < page.size
        self.utility += sum(page.utility)
        self.served.update(self._names[channel] for channel in served.channels)
        arrivals = self.arrival(self._rng)
        if self.feed.count == "served":
            return
        by_arrival = defaultdict(list)
        for position in self.seen(self._rng, served.channels):
            by_arrival[arrivals[served.channels[position]]].append(position)
        by_arrival.pop(None, None)
        for arrives, positions in by_arrival.items():
            stamp = arrives if self.stamped_on_arrival else self.now
            names = [self._names[served.channels[position]] for position in positions]
            events = [
                CheckedEvent(
                    "exposure", served.request_id, served.item_ids[position], round(stamp * 1000), name
                )
                for position, name in zip(positions, names, strict=True)
            ]
            self._count(round(stamp, 3), served, positions)
            heapq.heappush(self._in_flight, (arrives, self.pages, events))

    def _count(self, moment, served, positions):
        start = window_at(self.feed, moment).start
        self.final[start].update(self._names[served.channels[position]] for position in positions)
        if served.usage is not None:
            amounts = served.usage[positions].sum(axis=0, dtype=float).tolist()
            self.used[start].update(dict(zip(self._usage_keys, amounts, strict=True)))

    def _exchange(self, controller):
        """Deliver the events that are due, count and update prices, and pass snapshots and reports.

        The counts are a step old when they are published, and a snapshot takes a step to reach odd workers.
        """
        while self._in_flight and self._in_flight[0][0] <= self.now:
            arrives, _, events = heapq.heappop(self._in_flight)
            self.controller.append(arrives, events)
        phase = self._step % STEPS_PER_UPDATE
        if controller and (phase == STEPS_PER_UPDATE - 1 or self._step == 0):
            self.controller.count(self.now)
        if controller and phase == 0:
            self.snapshot = self.controller.publish(self.now, self.feed, [*self._reports.values()])
        for index, worker in enumerate(self.workers):
            if self.snapshot and (phase or index % 2 == 0):
                worker.receive(self.snapshot, self.now)
            if (self._step + 2 * index + 3) % STEPS_PER_UPDATE == 0:
                report = through_redis(worker.report(self.now))
                self._reports[report.worker_id] = report
