"""Follows the primary that the Sentinels name, and closes every connection to any other server.

redis-py asks the Sentinels only when it connects. After a planned failover the old primary stays writable for
about ten seconds, and all that it acknowledges in that time is lost.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

from redis import exceptions
from redis.asyncio import Connection, Redis, SSLConnection
from redis.asyncio.client import PubSub
from redis.asyncio.sentinel import MasterNotFoundError

from mirec.redis.demotion import RoleCheckingPool

logger = logging.getLogger(__name__)

Address = tuple[str, int]

# Each of these events makes the watcher ask its Sentinel at once. The first comes at least one tick of the
# Sentinel's timer, about 0.1 s, before the replica is promoted.
_EVENTS = ("+failover-state-select-slave", "+promoted-slave", "+switch-master")
# The time between questions to a Sentinel: with a subscription to its events, and if that is refused.
_POLL_SECONDS = 1.0
_UNSUBSCRIBED_POLL_SECONDS = 0.25
# The states of a failover in which the replica is about to be promoted, and those after its promotion.
_PROMOTING_STATES = ("select_slave", "send_slaveof_noone", "wait_promotion")
_PROMOTED_STATES = ("reconf_slaves", "update_config")
# A promotion takes about a second. If it takes longer than this it may never happen, so work resumes.
_MAX_PROMOTION_SECONDS = 3.0
# A silent Sentinel's last report counts for this long, so that one that is behind cannot undo a failover.
_REPORT_TTL_SECONDS = 10.0


@dataclass(frozen=True)
class _Report:
    """What one Sentinel said of the primary. `epoch` rises with each failover."""

    address: Address
    epoch: int
    is_up: bool
    is_promoting: bool
    received_at: float


class SentinelWatcher:
    """Keeps the primary's address up to date, with a task for each Sentinel from first use until `aclose`.

    While a replica is being promoted there is no primary, since the old one's writes might not reach it.
    """

    def __init__(self, sentinels: Sequence[Address], name: str, options: dict[str, Any]) -> None:
        """name: the primary's name among the Sentinels. options: redis-py's, for connections to them."""
        self._sentinels = list(dict.fromkeys(sentinels))
        self._name = name
        self._options = options
        self._tasks: list[asyncio.Task[None]] = []
        self._connections: WeakSet[_SentinelConnection] = WeakSet()
        self._reports: dict[Address, _Report] = {}
        self._errors: dict[Address, str] = {}
        self._primary: Address | None = None
        self._promoting_since: float | None = None
        # Set while there is nothing to wait for: the primary is known, or every Sentinel has failed.
        self._settled = asyncio.Event()

    async def primary(self) -> Address:
        """Return the primary's address, waiting up to the connect timeout while there is none."""
        if not self._tasks:
            self._settled = asyncio.Event()
            self._tasks = [asyncio.create_task(self._watch(sentinel)) for sentinel in self._sentinels]
        with suppress(TimeoutError):
            async with asyncio.timeout(self._options["socket_connect_timeout"]):
                await self._settled.wait()
        if self._primary is None:
            reason = "a failover is in progress" if self._reports else "; ".join(self._errors.values())
            raise MasterNotFoundError(f"no primary for {self._name!r}: {reason or 'no Sentinel answered'}")
        return self._primary

    def track(self, connection: "_SentinelConnection") -> None:
        """Close this connection once its server is not the primary, which may be so already."""
        self._connections.add(connection)
        self._close_if_stale(connection)

    async def aclose(self) -> None:
        tasks, self._tasks = self._tasks, []
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._reports.clear()
        self._errors.clear()
        self._primary = self._promoting_since = None

    async def _watch(self, sentinel: Address) -> None:
        """Follow one Sentinel until cancelled, connecting again after any failure."""
        host, port = sentinel
        while not _is_cancelled():
            try:
                async with Redis(host=host, port=port, **self._options) as client, client.pubsub() as events:
                    await self._follow(sentinel, client, events)
            # Any error is passed to those who wait for the primary, because nobody reads this task's result.
            except Exception as error:
                self._errors[sentinel] = f"Sentinel {host}:{port}: {type(error).__name__}: {error}"
                self._choose_primary()
                await asyncio.sleep(0 if _is_cancelled() else _POLL_SECONDS)

    async def _follow(self, sentinel: Address, client: Redis, events: PubSub) -> None:
        """Ask the Sentinel for a report after each event, and regularly in case an event was missed."""
        poll_seconds = _POLL_SECONDS
        await events.subscribe(*_EVENTS)
        while not _is_cancelled():
            try:
                await events.get_message(timeout=poll_seconds)
            except exceptions.ResponseError as error:
                poll_seconds = _UNSUBSCRIBED_POLL_SECONDS
                message = "a Sentinel refused SUBSCRIBE, so a planned failover can lose more events"
                logger.warning(message, extra={"error": str(error)})
            self._reports[sentinel] = await self._ask(client)
            self._errors.pop(sentinel, None)
            self._choose_primary()

    async def _ask(self, client: Any) -> _Report:
        state = (await client.sentinel_masters()).get(self._name)
        if state is None:
            raise MasterNotFoundError("it monitors no primary of that name")
        address = state["ip"], state["port"]
        failover_state = state.get("failover-state")
        # That list has the old address until all the other replicas have been reconfigured.
        if failover_state in _PROMOTED_STATES:
            host, port = await client.sentinel_get_master_addr_by_name(self._name)
            address = host.decode(), port
        is_promoting = failover_state in _PROMOTING_STATES
        return _Report(
            address, int(state["config-epoch"]), not state["is_sdown"], is_promoting, time.monotonic()
        )

    def _choose_primary(self) -> None:
        """Take the primary from the reports of the latest epoch, and close connections to other servers."""
        now = time.monotonic()
        self._reports = {
            sentinel: report
            for sentinel, report in self._reports.items()
            if now - report.received_at < _REPORT_TTL_SECONDS
        }
        epoch = max((report.epoch for report in self._reports.values()), default=0)
        latest = [report for report in self._reports.values() if report.epoch == epoch]
        is_promoting = any(report.is_promoting for report in latest)
        self._promoting_since = (self._promoting_since or now) if is_promoting else None
        if not latest or (self._promoting_since and now - self._promoting_since < _MAX_PROMOTION_SECONDS):
            self._primary = None
        else:
            self._primary = max(latest, key=lambda each: (each.is_up, each.address == self._primary)).address
        if self._primary or (not latest and len(self._errors) == len(self._sentinels)):
            self._settled.set()
        else:
            self._settled.clear()
        for connection in self._connections:
            self._close_if_stale(connection)

    def _close_if_stale(self, connection: "_SentinelConnection") -> None:
        # With no Sentinel to ask, open connections are kept: the primary may well be healthy.
        if self._reports and (connection.host, connection.port) != self._primary:
            connection.abort()


def _is_cancelled() -> bool:
    """Whether this task has been cancelled. A Redis call that completes at that moment swallows the error."""
    task = asyncio.current_task()
    return task is not None and task.cancelling() > 0


class _SentinelConnection(Connection):
    """A connection to whichever server is the primary when it opens."""

    def __init__(self, *, watcher: SentinelWatcher, **options: Any) -> None:
        super().__init__(**options)
        self._watcher = watcher

    def abort(self) -> None:
        """Close the socket, which fails the commands in flight, in a pool or a multiplexer alike."""
        if self._writer is not None and not self._writer.transport.is_closing():
            self._writer.transport.abort()

    async def _connect(self) -> None:
        self.host, self.port = await self._watcher.primary()
        await super()._connect()  # type: ignore[no-untyped-call]
        self._watcher.track(self)


class _SentinelTlsConnection(_SentinelConnection, SSLConnection):
    """The same over TLS."""


class SentinelPool(RoleCheckingPool):
    """A pool of connections to the primary that `watcher` names. Closing the pool stops the watcher."""

    def __init__(self, watcher: SentinelWatcher, *, ssl: bool = False, **options: Any) -> None:
        connection_class = _SentinelTlsConnection if ssl else _SentinelConnection
        super().__init__(connection_class=connection_class, watcher=watcher, **options)
        self._watcher = watcher

    async def aclose(self) -> None:
        await self._watcher.aclose()
        await super().aclose()
