"""A worker's exchange with the exposure controller, through Redis."""

import logging
import time
from contextlib import suppress
from dataclasses import replace

from mirec.allocation import Snapshot
from mirec.redis.connection import READ_ERRORS, REDIS_ERRORS, REPLY_ERRORS, mget, pause
from mirec.settings import FeedSettings
from mirec.store.blocks import blocks_revision_key
from mirec.store.bounds import decode_overrides, feed_in_force, overrides_key
from mirec.store.experiments.controls import controls_key, decode_controls
from mirec.store.experiments.keys import arm_store
from mirec.store.prices import decode_snapshot, send_report, snapshot_key
from mirec.store.rankers import write_ranker_status
from mirec.structured_log import FailureLog
from service.config import feed_config
from service.resources import FeedResources
from service.state import WorkerState

logger = logging.getLogger(__name__)

_MAX_POLL_SECONDS = 0.2
_HEARTBEAT_SECONDS = 1


class PriceSync:
    """Reads one feed's prices, live bounds and blocks, and writes this worker's reports and heartbeats.

    It does the same for the arms of the feed's experiment, and reads that experiment's live controls.
    """

    def __init__(self, worker: WorkerState, feed: FeedResources) -> None:
        self._worker = worker
        self._feed = feed
        self._file_settings = settings = worker.settings.feeds[feed.name]
        experiment = settings.experiment or ""
        # Each allocator, with the store that its prices are read from and its reports are sent to.
        self._priced = [
            (allocator, feed.store if arm is None else arm_store(feed.store, experiment, arm))
            for arm, allocator in feed.allocators.items()
        ]
        self._keys = [blocks_revision_key(feed.store), overrides_key(feed.store)]
        self._keys += [snapshot_key(store) for _, store in self._priced]
        if experiment:
            self._keys.append(controls_key(feed.store, experiment))
        self._stored_overrides: bytes | None = None
        self._stored_controls: bytes | None = None
        self._stored_snapshots: list[bytes | None] = [None] * len(self._priced)
        self._snapshots: list[Snapshot | None] = [None] * len(self._priced)
        self._read_failures = FailureLog(logger, "reading prices from Redis", feed=feed.name)
        self._report_failures = FailureLog(logger, "reporting to the controller", feed=feed.name)

    async def run_read_loop(self) -> None:
        while True:
            await pause(min(_MAX_POLL_SECONDS, self._file_settings.update_interval / 4))
            await self.read()

    async def run_report_loop(self) -> None:
        while True:
            await self.report()
            await pause(self._file_settings.update_interval)

    async def run_heartbeat_loop(self) -> None:
        """Publish this worker's status (model, traffic and latency) for the dashboard."""
        worker = self._worker
        feed = self._feed
        while True:
            status = feed.metrics.status(
                worker.worker_id, model=feed.model().id, model_error=feed.model_error
            )
            # A missed heartbeat only affects the status that operators see, and `read` logs the outage.
            with suppress(*REDIS_ERRORS):
                await write_ranker_status(feed.store, status)
            await pause(_HEARTBEAT_SECONDS)

    async def read(self) -> None:
        """Read and apply the blocks, the live bounds and the prices. Any reply resets the circuit breaker."""
        try:
            await self._read_changes()
        except READ_ERRORS as error:
            self._feed.prices_readable = False
            if isinstance(error, REPLY_ERRORS):
                self._worker.circuit_breaker.healthy = True
            self._read_failures.failed(error)
            return
        self._read_failures.succeeded()
        self._worker.circuit_breaker.healthy = True
        self._feed.prices_readable = True
        for (allocator, _), snapshot in zip(self._priced, self._snapshots, strict=True):
            if snapshot is not None:
                allocator.receive(snapshot, time.time())

    async def report(self) -> None:
        """Send the controller each allocator's report of what this worker has served."""
        try:
            for allocator, store in self._priced:
                await send_report(store, allocator.report(time.time()))
        except REDIS_ERRORS as error:
            self._report_failures.failed(error)
        else:
            self._report_failures.succeeded()

    async def _read_changes(self) -> None:
        """Read all the polled keys in one call, and decode only the values that have changed."""
        feed = self._feed
        # Use the ranking connection, so that polling keeps it open and doubles as its health check.
        redis = self._worker.ranking_redis
        stored = await mget(redis, self._keys)
        revision, overrides, *snapshots = stored
        if revision != feed.blocklist.revision:
            await feed.blocklist.refresh(replace(feed.store, redis=redis))
        controls = snapshots.pop() if self._file_settings.experiment else None
        if (overrides, controls) != (self._stored_overrides, self._stored_controls):
            self._reconfigure(overrides, controls)
        for index, snapshot in enumerate(snapshots):
            if snapshot != self._stored_snapshots[index]:
                self._snapshots[index] = decode_snapshot(snapshot)
                self._stored_snapshots[index] = snapshot

    def _reconfigure(self, overrides: bytes | None, controls: bytes | None) -> None:
        """Replace the feed's configuration by the file's with these live bounds and experiment's controls."""
        name = self._feed.name
        has_new_bounds = overrides != self._stored_overrides
        settings = self._settings_with(overrides) if has_new_bounds else self._worker.configs[name].settings
        experiment = next(iter(settings.experiments.values()), None)
        config = feed_config(name, settings, decode_controls(experiment, controls) if experiment else None)
        self._worker.configs[name] = config
        self._stored_overrides, self._stored_controls = overrides, controls
        # The feed comes first, since an arm's allocator reads the caps of the feed's.
        for each in config.with_arms if has_new_bounds else ():
            if allocator := self._feed.allocators.get(each.arm):
                allocator.set_feed(each.settings, time.time())

    def _settings_with(self, overrides: bytes | None) -> FeedSettings:
        settings, conflict = feed_in_force(self._file_settings, decode_overrides(overrides))
        if conflict:
            extra = {"feed": self._feed.name, "error": conflict}
            logger.error("the live bounds no longer fit the settings file, so the file's apply", extra=extra)
        return settings
