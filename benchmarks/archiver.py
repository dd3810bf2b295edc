"""Measures the archiver's CPU time per page, against a straightforward archiver in the same run.

    python -m benchmarks.archiver

Pages have 300 candidates and 50 earlier clicks, and come with their events. Each batch is five seconds of
traffic at 100 pages a second. Times are this process's CPU, so other work on the machine changes them little.
"""

import os

# Use one thread, as `mirec archive` does. This must be set before polars is imported.
os.environ.setdefault("POLARS_MAX_THREADS", "1")

import argparse
import asyncio
import json
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import msgspec
import numpy as np
import polars as pl

from benchmarks.valkey import scratch_valkey
from ingest.archiver.disk_space import DiskSpace
from ingest.archiver.erasing import erase_pages, erasure_rows
from ingest.archiver.joining import PAGE_QUERY, event_rows
from ingest.archiver.page_search import search_pages
from ingest.archiver.runner import FeedArchiver
from mirec.allocation.receipts import ServedPage
from mirec.logs.folder import all_parts, day_folders
from mirec.logs.reading import read_pages
from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.logs.tables import PAGES, scan
from mirec.parsing.times import LATEST_MS
from mirec.redis.connection import Client, call, connect
from mirec.redis.keys import Keys
from mirec.settings import FeedSettings, Settings
from mirec.store.erasures import Erasure
from mirec.store.events import append_events
from mirec.store.feed import FeedStore
from mirec.store.pages import append_pages, packed_receipt, page_entry, pages_key
from mirec.wire.events import CheckedEvent
from simulator.world import World

PAGES_PER_BATCH = 500
KEYS = Keys("mirec")


def reference_pages(world: World, feed: FeedSettings) -> Iterator[LoggedPage]:
    """Yield an endless stream of simulated pages of ten slots each."""
    rng = np.random.default_rng(0)
    features = {
        str(item.id): msgspec.Raw(msgspec.json.encode(item.features)) for item in world.item_records()
    }
    while True:
        request = world.request(rng, candidates=300, history=50)
        channels = {}
        for name, offered in request.channels.items():
            ids = [str(candidate.id) for candidate in offered or ()]
            scores = [candidate.score for candidate in offered or ()]
            channels[name] = LoggedChannel(ids, [features[item] for item in ids], scores)
        clicked = [str(item) for item in (request.user and request.user.history) or ()]
        shown = [Shown(world.channels[slot % len(channels)], slot) for slot in range(10)]
        history = LoggedItems(clicked, [features[item] for item in clicked])
        user_id = str(request.user and request.user.id)
        now_ms = int(time.time() * 1000)
        page = LoggedPage(str(request.request_id), now_ms, channels, shown, user_id, history=history)
        codes = [list(feed.channels).index(slot.channel) for slot in shown]
        served = ServedPage(page.request_id, now_ms / 1000, page.shown_ids(), codes, range(10), earns=True)
        page.receipt = packed_receipt(feed, served)
        yield page


def events_for(page: LoggedPage) -> Iterator[CheckedEvent]:
    """Yield an exposure for every item shown, and a click on the first."""
    items = page.shown_ids()
    for kind, item in (*(("exposure", item) for item in items), ("click", items[0])):
        yield CheckedEvent(kind, page.request_id, item, page.timestamp_ms)


async def straightforward(redis: Client, file: Path) -> None:
    """The baseline: parse each page and write a row for each candidate, without joining the events."""
    rows = []
    for _, fields in await call(
        redis, "XREVRANGE", pages_key(KEYS, "home", 0), "+", "-", "COUNT", PAGES_PER_BATCH
    ):
        page = json.loads(fields[b"v1"])
        for name, channel in page["channels"].items():
            for item, score, features in zip(
                channel["ids"], channel["scores"], channel["features"], strict=True
            ):
                rows.append((page["request_id"], name, item, score, json.dumps(features)))
    pl.DataFrame(rows, ["request_id", "channel", "item_id", "score", "features"], orient="row").write_parquet(
        file
    )


async def measure(settings: Settings, batches: int) -> dict[str, float]:
    """Return the CPU seconds that each step takes, summed over all batches."""
    redis = connect(settings.redis_address, timeout=60)
    feed = settings.feeds["home"]
    archiver = FeedArchiver(redis, settings, "home", DiskSpace(settings.archive))
    source = reference_pages(World(items=100_000), feed)
    archive = archiver.open()
    assert archive is not None
    seconds = dict.fromkeys(("append to Redis", "straightforward archiver", "archiver", "read back"), 0.0)
    for _ in range(batches):
        pages = list(islice(source, PAGES_PER_BATCH))
        await append_events(
            FeedStore(redis, KEYS, "home"), feed, [event for page in pages for event in events_for(page)]
        )
        cpu_times = [time.process_time()]
        await append_pages(
            FeedStore(redis, KEYS, "home"), feed, list(map(page_entry, pages)), budget_bytes=2**30
        )
        cpu_times.append(time.process_time())
        await straightforward(redis, settings.data_dir / "straightforward.parquet")
        cpu_times.append(time.process_time())
        while not (await archiver.step(archive)).caught_up:
            pass
        cpu_times.append(time.process_time())
        for name, spent in zip(seconds, np.diff(cpu_times), strict=False):
            seconds[name] += spent
    started = time.process_time()
    clicks = sum("click" in page.shown[0].actions for page in read_pages(archiver.folder))
    seconds["read back"] = time.process_time() - started
    assert clicks == batches * PAGES_PER_BATCH
    on_disk = sum(file.stat().st_size for file in archiver.folder.rglob("*.parquet")) / clicks
    print(f"page: {len(msgspec.json.encode(pages[0])) / 1000:.0f} kB in Redis, {on_disk / 1000:.1f} on disk")
    await redis.aclose()
    return seconds | measure_passes(archiver.folder)


def measure_passes(folder: Path) -> dict[str, float]:
    """Return the CPU seconds of one pass over the whole archive, for late actions and for erasure."""
    actions = [
        CheckedEvent("purchase", f"unknown {number}" if number % 2 else "", "p0", 0, user_id=f"x{number}")
        for number in range(10_000)
    ]
    wanted = event_rows(actions, [0] * len(actions)).select(PAGE_QUERY)
    # One user from each file, so that all are rewritten.
    files = [part for day in day_folders(folder) for part in all_parts(day, PAGES)]
    users = {scan([part]).select("user_id").first().collect().item() for part in files}
    # A late purchase on one page in a hundred.
    pages = scan(files).select("request_id", "shown").gather_every(100).collect()
    purchases = [CheckedEvent("purchase", name, shown[0]["item_id"], 0) for name, shown in pages.iter_rows()]
    late = event_rows(purchases, [0] * len(purchases)).select(PAGE_QUERY)
    passes = {
        "find 1% of the pages": search_pages(folder, late, since_ms=0),
        "search for 10,000 actions": search_pages(folder, wanted, since_ms=0),
        "search for an erased user": erase_pages(folder, erasure_rows([Erasure("unknown", LATEST_MS)])),
        "rewrite without a user": erase_pages(
            folder, erasure_rows([Erasure(user, LATEST_MS) for user in users])
        ),
    }
    seconds = {}
    for name, steps in passes.items():
        started = time.process_time()
        list(steps)
        seconds[name] = time.process_time() - started
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batches", type=int, default=16)
    batches = parser.parse_args().batches
    with scratch_valkey() as socket:
        feeds: dict[str, object] = {"home": {"channels": {name: {} for name in World().channels}}}
        values = {"redis_url": f"unix://{socket}", "data_dir": socket.parent, "feeds": feeds}
        seconds = asyncio.run(measure(Settings.model_validate(values), batches))
    for name, spent in seconds.items():
        ratio = spent / seconds["straightforward archiver"]
        print(f"{name:<26}{1000 * spent / (batches * PAGES_PER_BATCH):8.4f} ms a page{ratio:8.4f}")


if __name__ == "__main__":
    main()
