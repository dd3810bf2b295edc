"""Runs the controller's parts against a real Valkey, one step at a time."""

import asyncio
import json
import time

import numpy as np

from exposure_controller.context import FeedContext
from exposure_controller.learning.learner import LiveLearner
from exposure_controller.partition.consumer import PartitionConsumer
from exposure_controller.publishing.leader import Leader
from mirec.allocation.receipts import ServedPage
from mirec.experiments.assignment import Assignment
from mirec.experiments.tally import Unit
from mirec.features.tokens import token
from mirec.live import PredictedPage
from mirec.redis.keys import Keys
from mirec.settings import Settings
from mirec.store.events import append_events, events_key, register_partition_count
from mirec.store.feed import FeedStore
from mirec.store.live.predictions import pack_prediction
from mirec.store.live.users import LiveUser
from mirec.store.receipts import append_receipts
from mirec.store.status import read_status, read_windows
from mirec.wire.event_checks import check_events

KEYS = Keys("mirec")
# A horizon so long that no test reaches the end of a window.
ONE_WINDOW = "3650d"
# The indices of the channels of `settings_of`.
PRODUCTS, ADS = 0, 1


def settings_of(**feed):
    home = {"horizon": ONE_WINDOW, "channels": {"products": {}, "ads": {"max_share": 0.5}}, **feed}
    return Settings.model_validate({"feeds": {"home": home}})


def exposure(request, item="i", channel="products", **fields):
    return {"type": "exposure", "request_id": request, "item_id": item, "channel": channel, **fields}


def click(request, item="i", **fields):
    return {"type": "click", "request_id": request, "item_id": item, **fields}


def checked(events, settings):
    body = json.dumps({"events": events}).encode()
    batch = check_events(body, settings.feeds["home"], settings.limits, now_ms=round(time.time() * 1000))
    return batch.accepted, batch.rejected


def page(
    request_id,
    items=("p", "a"),
    channels=(PRODUCTS, ADS),
    *,
    ago=0.0,
    user=None,
    arm=None,
    bucket=0,
    usage=None,
    model=None,
):
    """A served page, for `Rig.serve`.

    arm: "<experiment>/<arm>", in whose report the page's user has this `bucket`.
    usage: a row for each item, as the feed's `usage_keys`.
    model: the name of a model that gave each item's click a probability of 1/2.
    """
    served = ServedPage(request_id, time.time() - ago, items, channels, range(len(items)), True, user_id=user)
    if arm:
        served.assignment = Assignment(*arm.split("/"), Unit(bucket, 0))
    if usage is not None:
        served.usage = np.array(usage, np.float32)
    if model:
        served.prediction = prediction(items, user=user, model=model)
    return served


def prediction(items, *, user=None, model="m", logits=0.0):
    values = np.column_stack([np.full(len(items), 5.0), np.broadcast_to(logits, len(items))])
    predicted = PredictedPage(list(map(token, items)), [1] * len(items), values, [0] * len(items))
    live_user = LiveUser.from_ids("home", user, None)
    return pack_prediction(predicted, live_user, model=model, actions=["click"], channel_row_count=3)


class Rig:
    """One controller's leader and partition consumers for the feed `home`. Tests step them explicitly."""

    def __init__(self, redis, **feed):
        self.redis = redis
        self.settings = settings_of(**feed)
        self.feed = self.settings.feeds["home"]
        self.store = FeedStore(redis, KEYS, "home")
        self.context = FeedContext(self.settings, self.store, self.feed, asyncio.Lock())
        self.leader = Leader(self.context)
        self.learner = LiveLearner(self.context, range(self.feed.partitions)) if self.feed.model else None
        self.consumers = {}

    async def serve(self, *pages, worker="worker", with_tags=False):
        """Store the pages' receipts and markers. Return whether each was taken for a retry."""
        retries = {}

        def on_stored(page, partition, entry_id, *, is_retry):
            retries[page] = is_retry

        await append_receipts(self.store, self.feed, worker, on_stored, pages, with_tags=with_tags)
        return [retries[page] for page in pages]

    async def send(self, *events):
        accepted, rejected = checked(events, self.settings)
        assert not rejected
        await append_events(self.store, self.feed, accepted)

    async def pipe(self, value, *, partition=0, field="json", entry_id="*"):
        """Write an entry straight to a partition's stream, as a data pipeline would."""
        text = value if isinstance(value, bytes) else json.dumps(value)
        return await self.redis.xadd(events_key(KEYS, "home", partition), {field: text}, id=entry_id)

    async def count(self):
        self.leader.partitions = (await register_partition_count(self.store, self.feed))[-1]
        # Two passes, to count the events that one partition forwards to another.
        for partition in [*range(self.leader.partitions)] * 2:
            consumer = self.consumers.setdefault(partition, PartitionConsumer(self.context, partition))
            while await consumer.step() == 0:
                pass

    async def settle(self):
        """Count every waiting event, publish, and return the status."""
        await self.count()
        await self.leader.step()
        if self.leader.term is None:
            await self.leader.step()
        return await self.status()

    async def status(self):
        return await read_status(self.store, self.feed, now=time.time())

    async def counts(self):
        channels = (await self.settle()).completeness.channels
        return {name: channel.exposures for name, channel in channels.items()}

    async def windows(self):
        await self.settle()
        return await read_windows(self.store)

    async def successor(self, **feed):
        """Delete the leases, as if they had expired, and return a new controller to take over."""
        async for key in self.redis.scan_iter(match="*:lease"):
            await self.redis.delete(key)
        return Rig(self.redis, **feed)
