"""One connection that a worker's requests share, without redis-py's pool, timers and tasks for each call.

redis-py still makes the connection, so TLS, logins and Sentinel work as they do elsewhere. After that a
command is written at once, and replies are matched to their callers by order.
"""

import asyncio
import time
from collections import deque
from typing import Any

import hiredis
from redis import exceptions
from redis.asyncio import Redis
from redis.asyncio.connection import DefaultParser

Argument = bytes | str | int | float


class MultiplexedConnection:
    """For commands that do not block. Replies are as Redis gives them, without redis-py's conversions."""

    def __init__(self, redis: Redis) -> None:
        self._pool = redis.connection_pool
        self._link: _RespProtocol | None = None

    def execute_command(self, *command: Argument) -> asyncio.Future[Any]:
        """Cancelling the result leaves the connection as it is, and the command may still be run."""
        if self._link is None or self._link.broken.done():
            self._link = _RespProtocol(self._pool.make_connection())  # type: ignore[no-untyped-call]
        return self._link.send(hiredis.pack_command(command))  # type: ignore[arg-type]

    async def aclose(self) -> None:
        if self._link is not None:
            self._link.fail(exceptions.ConnectionError("the connection was closed"))
            await asyncio.wait([self._link.holding])


class _RespProtocol(asyncio.Protocol):
    """One connection, from its opening to its first fault, which fails every command in flight."""

    def __init__(self, connection: Any) -> None:
        self._loop = asyncio.get_running_loop()
        self._timeout: float = connection.socket_timeout
        self._reader = hiredis.Reader(exceptions.InvalidResponse, DefaultParser.parse_error)
        self._transport: asyncio.Transport | None = None
        self._unsent: list[bytes] = []
        self._waiting: deque[asyncio.Future[Any]] = deque()
        self._waiting_since = 0.0
        self.broken: asyncio.Future[None] = self._loop.create_future()
        self.holding = asyncio.create_task(self._hold(connection))

    def send(self, packed: bytes) -> asyncio.Future[Any]:
        if not self._waiting:
            self._waiting_since = time.monotonic()
        self._waiting.append(reply := self._loop.create_future())
        if self._transport is None:
            self._unsent.append(packed)
        # If it is closing, `connection_lost` is about to fail the reply.
        elif not self._transport.is_closing():
            self._transport.write(packed)
        return reply

    def data_received(self, data: bytes) -> None:
        """If this raises, the loop closes the connection."""
        self._waiting_since = time.monotonic()
        self._reader.feed(data)
        while self._waiting and (answer := self._reader.gets()) is not False:
            if isinstance(answer, exceptions.ReadOnlyError):
                # The primary has been demoted, and the next connection will ask who replaced it.
                return self.fail(answer)
            if (reply := self._waiting.popleft()).done():
                continue
            if isinstance(answer, Exception):
                reply.set_exception(answer)
            else:
                reply.set_result(answer)
        return None

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(exceptions.ConnectionError(f"the connection to Redis was lost: {exc or 'Redis closed it'}"))

    def fail(self, error: Exception) -> None:
        if self.broken.done():
            return
        self.broken.set_result(None)
        if self._transport is not None:
            self._transport.abort()
        while self._waiting:
            if not (reply := self._waiting.popleft()).done():
                reply.set_exception(error)

    async def _hold(self, connection: Any) -> None:
        try:
            await connection.connect()
            if not self.broken.done():
                # redis-py has no public way to give up its socket.
                self._take_over(connection._writer.transport)
                await self._watch_for_silence()
        # Whatever went wrong, it is the callers who must hear of it.
        except Exception as error:
            self.fail(error)
        finally:
            self.connection_lost(None)
            await connection.disconnect(nowait=True)

    def _take_over(self, transport: asyncio.Transport) -> None:
        if transport.is_closing():
            raise exceptions.ConnectionError("Redis closed the connection")
        self._transport, self._waiting_since = transport, time.monotonic()
        transport.set_protocol(self)
        transport.write(b"".join(self._unsent))
        self._unsent.clear()

    async def _watch_for_silence(self) -> None:
        """Two looks in a row, because after this process has stood still a reply may only be unread."""
        was_overdue = False
        while not (await asyncio.wait([self.broken], timeout=self._timeout / 4))[0]:
            overdue = bool(self._waiting) and time.monotonic() - self._waiting_since > self._timeout * 3 / 4
            if overdue and was_overdue:
                raise exceptions.TimeoutError("Redis did not answer in time")
            was_overdue = overdue
