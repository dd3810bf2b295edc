"""Measures the exposures counted per second on one core, against a simple baseline consumer.

    python -m benchmarks.controller

Both read a backlog from a real Valkey, in which a tenth of the pages are sent twice, and must end with the
exact counts. Each page has a receipt, which the baseline ignores. Rates are per second of CPU, so other
work on the machine changes them little.
"""

import argparse
import asyncio
import random
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np
import uvloop

from benchmarks.valkey import scratch_valkey
from exposure_controller.context import FeedContext
from exposure_controller.partition.consumer import PartitionConsumer
from mirec.allocation.receipts import Receipts, ServedPage
from mirec.redis.connection import Client, Script, call, connect
from mirec.redis.keys import Keys
from mirec.redis.streams import Cursor
from mirec.settings import Settings
from mirec.store.counts import FingerprintChunk, PartitionStore
from mirec.store.events import EventStream, append_events, events_key
from mirec.store.feed import FeedStore
from mirec.store.receipts import append_receipts
from mirec.wire.events import CheckedEvent

CHANNELS = ("products", "videos", "live", "ads")
PAGE_SIZE = 10
# A worker that serves 100 pages a second sends this many receipts at a time.
RECEIPTS_PER_ENTRY = 5
# Fingerprints in each chunk that is stored before a run.
CHUNK_SIZE = 10_000
SETTINGS = Settings.model_validate({"feeds": {"home": {"channels": {name: {} for name in CHANNELS}}}})
FEED = SETTINGS.feeds["home"]
KEYS = Keys("mirec")
STREAM = events_key(KEYS, "home", 0)

# Consumes the whole stream, and returns the exposures by channel.
Counts = Callable[[], Awaitable[Counter[str]]]
# Sets a consumer up, and returns its `Counts` function.
Consumer = Callable[[Client], Awaitable[Counts]]

# The baseline's deduplication: one expiring key for each event, set by the script that counts the event.
_COUNT_IF_NEW = Script("""
local counts_key = KEYS[1]
local seen_keys, seen_offset = KEYS, 1 -- after counts_key, one for each event
local channels = ARGV -- one for each event
local keep_seconds = 1800

for event = 1, #channels do
  if redis.call('SET', seen_keys[seen_offset + event], 1, 'NX', 'EX', keep_seconds) then
    redis.call('HINCRBY', counts_key, channels[event], 1)
  end
end
""")


@dataclass
class ConsumerResult:
    """One consumer's measurements: a row of the printed table."""

    name: str
    per_second: float
    per_second_with_redis: float
    # Redis memory: the stream's and the request ids' for each exposure sent, and what counting adds for each
    # distinct exposure.
    stream_bytes: float
    kept_bytes: float
    # The time to set the consumer up, which includes loading stored fingerprints.
    start_seconds: float


def pages(count: int) -> Iterator[list[CheckedEvent]]:
    rng = random.Random(0)
    for _ in range(count):
        now_ms = round(time.time() * 1000)
        request = uuid.UUID(int=rng.getrandbits(128)).hex
        yield [
            CheckedEvent("exposure", request, f"item{item}", now_ms, CHANNELS[item % 4], position)
            for position, item in enumerate(rng.sample(range(100_000), PAGE_SIZE))
        ]


async def fill_stream(redis: Client, exposures: int, *, piped: int) -> tuple[Counter[str], int]:
    """Write the backlog. Each entry holds a page or, if `piped` is not 0, that many events as JSON.

    Return the true counts, and the number of exposures sent including duplicates.
    """
    truth: Counter[str] = Counter()
    sent = 0
    generated = pages(exposures // PAGE_SIZE)
    number = 0
    while batch := list(islice(generated, RECEIPTS_PER_ENTRY)):
        await store_receipts(redis, batch)
        for page in batch:
            truth.update(event.channel or "" for event in page)
            for _ in range(2 if number % 10 == 0 else 1):
                sent += len(page)
                await store_events(redis, page, piped=piped)
            number += 1
    return truth, sent


async def store_events(redis: Client, page: list[CheckedEvent], *, piped: int) -> None:
    if not piped:
        await append_events(FeedStore(redis, KEYS, "home"), FEED, page)
        return
    for start in range(0, PAGE_SIZE, piped):
        await call(redis, "XADD", STREAM, "*", "json", as_json(page[start : start + piped]))


async def store_receipts(redis: Client, exposures_by_page: list[list[CheckedEvent]]) -> None:
    served = [
        ServedPage(
            page[0].request_id,
            time.time(),
            [event.item_id for event in page],
            [CHANNELS.index(event.channel or "") for event in page],
            range(len(page)),
            earns=True,
        )
        for page in exposures_by_page
    ]
    await append_receipts(FeedStore(redis, KEYS, "home"), FEED, "worker", lambda *_, **__: None, served)


def as_json(page: list[CheckedEvent]) -> bytes:
    fields = ("type", "request_id", "item_id", "channel", "position")
    events = [
        {name: getattr(event, name) for name in fields} | {"timestamp": event.timestamp_ms} for event in page
    ]
    return msgspec.json.encode({"events": events})


async def store_earlier_fingerprints(redis: Client, fingerprints: int) -> None:
    """Store random fingerprints and their receipts, spread over the last `late_events` (half an hour)."""
    store = PartitionStore(FeedStore(redis, KEYS, "home"), 0)
    rng = np.random.default_rng(0)
    chunks = fingerprints // CHUNK_SIZE
    for number in range(chunks):
        at_ms = round((time.time() - FEED.late_events * (1 - number / chunks)) * 1000)
        slots = rng.integers(2**56, size=CHUNK_SIZE, dtype=np.uint64) << np.uint64(8)
        slots |= rng.integers(len(CHANNELS), size=CHUNK_SIZE, dtype=np.uint64)
        count = CHUNK_SIZE // PAGE_SIZE
        receipts = Receipts(
            list(CHANNELS), [at_ms] * count, [PAGE_SIZE] * count, slots.tobytes(), [False] * count
        )
        chunk = FingerprintChunk(list(CHANNELS), np.sort(slots).tobytes(), b"", receipts)
        _, key, (_, *fields) = store.fingerprint_write(1, chunk)
        await call(redis, "XADD", key, f"{at_ms}-*", *fields)


async def mirec_consumer(redis: Client) -> Counts:
    consumer = PartitionConsumer(
        FeedContext(SETTINGS, FeedStore(redis, KEYS, "home"), FEED, asyncio.Lock()), 0
    )
    await consumer.step()

    async def consume() -> Counter[str]:
        while await consumer.step() == 0:
            pass
        windows = (await PartitionStore(FeedStore(redis, KEYS, "home"), 0).read_changes()).counts
        return sum((Counter(window.exposures) for window in windows.values()), Counter())

    return consume


async def baseline_consumer(redis: Client) -> Counts:
    stream = EventStream(FeedStore(redis, KEYS, "home"), FEED, SETTINGS.limits, 0)

    async def consume() -> Counter[str]:
        cursor = Cursor()
        while (read := await stream.read(cursor)).events:
            seen_keys = [f"seen:{event.type}:{event.request_id}:{event.item_id}" for event in read.events]
            await _COUNT_IF_NEW(
                redis, ["counts", *seen_keys], *(event.channel or "" for event in read.events)
            )
            cursor = read.cursor
        counts = await call(redis, "HGETALL", "counts")
        return Counter({name.decode(): int(count) for name, count in counts.items()})

    return consume


async def redis_usage(redis: Client) -> tuple[float, int]:
    """Return Redis's CPU time in seconds, and its memory in bytes without client buffers."""
    info = await call(redis, "INFO")
    return info["used_cpu_user"] + info["used_cpu_sys"], info["used_memory"] - info["mem_clients_normal"]


async def measure(
    redis: Client, name: str, consumer: Consumer, exposures: int, *, piped: int = 0, earlier: int = 0
) -> ConsumerResult:
    await call(redis, "FLUSHALL", "SYNC")
    await store_earlier_fingerprints(redis, earlier)
    # Holding the stream keeps it from being trimmed, so that its memory can be measured separately.
    await EventStream(FeedStore(redis, KEYS, "home"), FEED, SETTINGS.limits, 0).register_reader(
        "benchmark", Cursor()
    )
    began = time.perf_counter()
    consume = await consumer(redis)
    start_seconds = time.perf_counter() - began
    _, bytes_empty = await redis_usage(redis)
    truth, sent = await fill_stream(redis, exposures, piped=piped)
    redis_before, bytes_filled = await redis_usage(redis)
    before = time.process_time()
    counts = await consume()
    seconds = time.process_time() - before
    redis_after, bytes_counted = await redis_usage(redis)
    if counts != truth:
        raise SystemExit(f"{name} counted {counts}, not {truth}")
    rates = sent / seconds, sent / (seconds + redis_after - redis_before)
    return ConsumerResult(
        name,
        *rates,
        (bytes_filled - bytes_empty) / sent,
        (bytes_counted - bytes_filled) / exposures,
        start_seconds,
    )


async def compare(socket: Path, exposures: int, earlier: int) -> list[ConsumerResult]:
    redis = connect(f"unix://{socket}", timeout=60)
    results = [
        await measure(redis, "A Redis key for each exposure", baseline_consumer, exposures),
        await measure(redis, "mirec", mirec_consumer, exposures),
        await measure(
            redis, "mirec, piped JSON, a page an entry", mirec_consumer, exposures, piped=PAGE_SIZE
        ),
        await measure(redis, "mirec, piped JSON, an event an entry", mirec_consumer, exposures // 5, piped=1),
    ]
    for fingerprints in (earlier // 10, earlier):
        results.append(
            await measure(
                redis,
                f"mirec, holding {fingerprints:,} fingerprints",
                mirec_consumer,
                exposures,
                earlier=fingerprints,
            )
        )
    await redis.aclose()
    return results


def show(results: list[ConsumerResult]) -> None:
    columns = "Exposures a second | With Redis's CPU | Ratio | Bytes in the stream | Bytes kept | Takeover, s"
    print(f"| Consumer | {columns} |\n" + "|---" * 7 + "|")
    for result in results:
        ratio = result.per_second_with_redis / results[0].per_second_with_redis
        rates = f"{result.per_second:,.0f} | {result.per_second_with_redis:,.0f} | {ratio:.1f}"
        memory = f"{result.stream_bytes:.0f} | {result.kept_bytes:.0f}"
        print(f"| {result.name} | {rates} | {memory} | {result.start_seconds:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exposures", type=int, default=1_000_000)
    parser.add_argument(
        "--earlier", type=int, default=180_000_000, help="fingerprints already held in the last case"
    )
    options = parser.parse_args()
    with scratch_valkey() as socket:
        show(uvloop.run(compare(socket, options.exposures, options.earlier)))


if __name__ == "__main__":
    main()
