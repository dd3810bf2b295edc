"""Exposures counted a second on one core, against a straightforward consumer in the same run.

    python -m benchmarks.controller

Both read a backlog from a real Valkey, in which a tenth of the pages are sent twice, and must end with the
exact counts. Rates are per second of CPU, so other work on the machine changes them little.
"""

import argparse
import asyncio
import random
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import uvloop

from benchmarks.valkey import scratch_valkey
from exposure_controller.context import FeedContext
from exposure_controller.counting.consumer import PartitionConsumer
from mirec.redis.connection import Client, Script, call, connect
from mirec.redis.keys import Keys
from mirec.redis.streams import Cursor
from mirec.settings import Settings
from mirec.store.counts import FingerprintChunk, PartitionStore
from mirec.store.events import EventStream, append_events, events_key
from mirec.store.feed import FeedStore
from mirec.wire.events import CheckedEvent

CHANNELS = ("products", "videos", "live", "ads")
PAGE = 10
SETTINGS = Settings.model_validate({"feeds": {"home": {"channels": {name: {} for name in CHANNELS}}}})
FEED, KEYS = SETTINGS.feeds["home"], Keys("mirec")
STREAM = events_key(KEYS, "home", 0)

Counts = Callable[[], Awaitable[Counter[str]]]
# Gets ready, and gives the function that consumes the stream.
Consumer = Callable[[Client], Awaitable[Counts]]

# The usual way to count once: a key with an expiry for each event, set in the script that counts it.
_COUNT_IF_NEW = Script("""
for i = 2, #KEYS do
  if redis.call('SET', KEYS[i], 1, 'NX', 'EX', 1800) then redis.call('HINCRBY', KEYS[1], ARGV[i - 1], 1) end
end
""")


@dataclass
class Result:
    name: str
    per_second: float
    per_second_with_redis: float
    stream_bytes: float
    kept_bytes: float
    start_seconds: float


def pages(count: int) -> Iterator[list[CheckedEvent]]:
    chance, now_ms = random.Random(0), round(time.time() * 1000)
    for _ in range(count):
        request = uuid.UUID(int=chance.getrandbits(128)).hex
        yield [
            CheckedEvent("exposure", request, f"item{item}", now_ms, CHANNELS[item % 4], position)
            for position, item in enumerate(chance.sample(range(100_000), PAGE))
        ]


async def fill(redis: Client, exposures: int, *, piped: int) -> tuple[Counter[str], int]:
    """An entry holds a page, or `piped` events as JSON.

    Gives the true counts, and how many exposures were sent with the repeats.
    """
    truth: Counter[str] = Counter()
    sent = 0
    for number, page in enumerate(pages(exposures // PAGE)):
        truth.update(event.channel or "" for event in page)
        for _ in range(2 if number % 10 == 0 else 1):
            sent += len(page)
            if not piped:
                await append_events(FeedStore(redis, KEYS, "home"), FEED, page)
                continue
            for start in range(0, PAGE, piped):
                await call(redis, "XADD", STREAM, "*", "json", as_json(page[start : start + piped]))
    return truth, sent


def as_json(page: list[CheckedEvent]) -> bytes:
    fields = ("type", "request_id", "item_id", "channel", "position")
    events = [{name: getattr(one, name) for name in fields} | {"timestamp": one.timestamp_ms} for one in page]
    return msgspec.json.encode({"events": events})


async def store_earlier_marks(redis: Client, marks: int) -> None:
    """What the last half hour would have left, spread over it."""
    store, chance, chunks = (
        PartitionStore(FeedStore(redis, KEYS, "home"), 0),
        np.random.default_rng(0),
        marks // 10_000,
    )
    for number in range(chunks):
        some = np.sort(chance.integers(2**64, size=10_000, dtype=np.uint64)).tobytes()
        _, key, (_, *fields) = store.fingerprint_write(1, FingerprintChunk(list(CHANNELS), some, b""))
        at_ms = round((time.time() - FEED.late_events * (1 - number / chunks)) * 1000)
        await call(redis, "XADD", key, f"{at_ms}-*", *fields)


async def ours(redis: Client) -> Counts:
    holder = PartitionConsumer(FeedContext(SETTINGS, FeedStore(redis, KEYS, "home"), FEED, asyncio.Lock()), 0)
    await holder.step()

    async def consume() -> Counter[str]:
        while await holder.step() == 0:
            pass
        tallies = (await PartitionStore(FeedStore(redis, KEYS, "home"), 0).read_changes()).counts
        return sum((Counter(tally.exposures) for tally in tallies.values()), Counter())

    return consume


async def straightforward(redis: Client) -> Counts:
    stream = EventStream(FeedStore(redis, KEYS, "home"), FEED, SETTINGS.limits, 0)

    async def consume() -> Counter[str]:
        cursor = Cursor()
        while (read := await stream.read(cursor)).events:
            marks = [f"seen:{event.type}:{event.request_id}:{event.item_id}" for event in read.events]
            await _COUNT_IF_NEW(redis, ["counts", *marks], *(event.channel or "" for event in read.events))
            cursor = read.cursor
        counts = await call(redis, "HGETALL", "counts")
        return Counter({name.decode(): int(count) for name, count in counts.items()})

    return consume


async def redis_usage(redis: Client) -> tuple[float, int]:
    """Seconds of CPU, and bytes of data."""
    info = await call(redis, "INFO")
    return info["used_cpu_user"] + info["used_cpu_sys"], info["used_memory"] - info["mem_clients_normal"]


async def measure(
    redis: Client, name: str, consumer: Consumer, exposures: int, *, piped: int = 0, earlier: int = 0
) -> Result:
    await call(redis, "FLUSHALL", "SYNC")
    await store_earlier_marks(redis, earlier)
    # Holding the stream keeps it from being trimmed, so that its memory can be told from the rest.
    await EventStream(FeedStore(redis, KEYS, "home"), FEED, SETTINGS.limits, 0).hold("benchmark", Cursor())
    began = time.perf_counter()
    consume = await consumer(redis)
    start_seconds, (_, empty) = time.perf_counter() - began, await redis_usage(redis)
    truth, sent = await fill(redis, exposures, piped=piped)
    (redis_before, filled), before = await redis_usage(redis), time.process_time()
    counts = await consume()
    seconds, (redis_after, counted) = time.process_time() - before, await redis_usage(redis)
    if counts != truth:
        raise SystemExit(f"{name} counted {counts}, not {truth}")
    rates = sent / seconds, sent / (seconds + redis_after - redis_before)
    return Result(name, *rates, (filled - empty) / sent, (counted - filled) / exposures, start_seconds)


async def compare(socket: Path, exposures: int, earlier: int) -> list[Result]:
    redis = connect(f"unix://{socket}", timeout=60)
    results = [
        await measure(redis, "A Redis key for each exposure", straightforward, exposures),
        await measure(redis, "mirec", ours, exposures),
        await measure(redis, "mirec, piped JSON, a page an entry", ours, exposures, piped=PAGE),
        await measure(redis, "mirec, piped JSON, an event an entry", ours, exposures // 5, piped=1),
    ]
    for marks in (earlier // 10, earlier):
        results.append(
            await measure(redis, f"mirec, holding {marks:,} marks", ours, exposures, earlier=marks)
        )
    await redis.aclose()
    return results


def show(results: list[Result]) -> None:
    columns = "Exposures a second | With Redis's CPU | Ratio | Bytes in the stream | Bytes kept | Takeover, s"
    print(f"| Consumer | {columns} |\n" + "|---" * 7 + "|")
    for one in results:
        ratio = one.per_second_with_redis / results[0].per_second_with_redis
        rates = f"{one.per_second:,.0f} | {one.per_second_with_redis:,.0f} | {ratio:.1f}"
        memory = f"{one.stream_bytes:.0f} | {one.kept_bytes:.0f}"
        print(f"| {one.name} | {rates} | {memory} | {one.start_seconds:.1f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--exposures", type=int, default=1_000_000)
    parser.add_argument(
        "--earlier", type=int, default=180_000_000, help="marks already held in the last case"
    )
    options = parser.parse_args()
    with scratch_valkey() as socket:
        show(uvloop.run(compare(socket, options.exposures, options.earlier)))


if __name__ == "__main__":
    main()
