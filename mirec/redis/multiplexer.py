"""One Redis connection that a worker's requests share, avoiding redis-py's pool, timer and task per call.

redis-py still opens the connection, so TLS, logins and Sentinel work as they do elsewhere. After that each
command is written at once, and replies are matched to their callers by order.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

import hiredis
from redis import exceptions
from redis.asyncio.connection import DefaultParser

from mirec.redis.demotion import ROLE_CHECK_SECONDS, is_replica, is_replica_error

Argument = bytes | str | int | float


class MultiplexedConnection:
    """Pipelines concurrent commands over one connection, and reconnects on the next command after a failure.

    Use it only for commands that do not block. Replies are as Redis sends them, without redis-py's
    conversions. It also reconnects once its server has become a replica.
    """

    def __init__(
        self, make_connection: Callable[[], Any], close_client: Callable[[], Awaitable[None]] | None = None
    ) -> None:
        """make_connection: returns one of redis-py's connections, not yet opened.

        close_client: closes the client that makes those connections, when this one is closed.
        """
        self._make_connection = make_connection
        self._close_client = close_client
        self._protocol: _RespProtocol | None = None

    def execute_command(self, *command: Argument) -> asyncio.Future[Any]:
        """Send a command. Cancelling the future leaves the connection intact; the command may still run."""
        if self._protocol is None or self._protocol.closed.done():
            self._protocol = _RespProtocol(self._make_connection())
        return self._protocol.send(hiredis.pack_command(command))  # type: ignore[arg-type]

    async def aclose(self) -> None:
        if self._protocol is not None:
            self._protocol.fail(exceptions.ConnectionError("the connection was closed"))
            await asyncio.wait([self._protocol.task])
        if self._close_client is not None:
            await self._close_client()


class _RespProtocol(asyncio.Protocol):
    """One connection, from when it opens until its first error, which fails every command in flight."""

    def __init__(self, connection: Any) -> None:
        self._loop = asyncio.get_running_loop()
        self._timeout: float = connection.socket_timeout
        self._reader = hiredis.Reader(exceptions.InvalidResponse, DefaultParser.parse_error)
        self._transport: asyncio.Transport | None = None
        self._unsent: list[bytes] = []
        self._pending: deque[asyncio.Future[Any]] = deque()
        # When the wait for the next bytes from Redis began.
        self._silent_since = 0.0
        self._role_check: asyncio.TimerHandle | None = None
        self.closed: asyncio.Future[None] = self._loop.create_future()
        self.task = asyncio.create_task(self._run(connection))

    def send(self, packed: bytes) -> asyncio.Future[Any]:
        if not self._pending:
            self._silent_since = time.monotonic()
        self._pending.append(reply := self._loop.create_future())
        if self._transport is None:
            self._unsent.append(packed)
        # If it is closing, `connection_lost` is about to fail the reply.
        elif not self._transport.is_closing():
            self._transport.write(packed)
        return reply

    def data_received(self, data: bytes) -> None:
        """Pass each complete reply to its caller. If this raises, the event loop closes the connection."""
        self._silent_since = time.monotonic()
        self._reader.feed(data)
        while self._pending and (response := self._reader.gets()) is not False:
            reply = self._pending.popleft()
            if not isinstance(response, Exception):
                if not reply.done():
                    reply.set_result(response)
                continue
            if not reply.done():
                reply.set_exception(response)
            if is_replica_error(response):
                self._leave_replica()

    def connection_lost(self, exc: Exception | None) -> None:
        self.fail(exceptions.ConnectionError(f"the connection to Redis was lost: {exc or 'Redis closed it'}"))

    def fail(self, error: Exception) -> None:
        """Close the connection and fail every pending command with `error`."""
        if self.closed.done():
            return
        self.closed.set_result(None)
        if self._role_check is not None:
            self._role_check.cancel()
        if self._transport is not None:
            self._transport.abort()
        while self._pending:
            if not (reply := self._pending.popleft()).done():
                reply.set_exception(error)

    async def _run(self, connection: Any) -> None:
        """Connect, then watch for a timeout until the connection closes."""
        try:
            await connection.connect()
            if not self.closed.done():
                # redis-py has no public way to hand over its socket.
                self._take_over(connection._writer.transport)
                await self._watch_for_timeout()
        # Any error is passed to the waiting callers, because nobody reads this task's result.
        except Exception as error:
            self.fail(error)
        finally:
            self.connection_lost(None)
            await connection.disconnect(nowait=True)

    def _take_over(self, transport: asyncio.Transport) -> None:
        if transport.is_closing():
            raise exceptions.ConnectionError("Redis closed the connection")
        self._transport = transport
        self._silent_since = time.monotonic()
        transport.set_protocol(self)
        transport.write(b"".join(self._unsent))
        self._unsent.clear()
        self._role_check = self._loop.call_later(ROLE_CHECK_SECONDS, self._ask_role)

    def _ask_role(self) -> None:
        self.send(hiredis.pack_command(("HELLO",))).add_done_callback(self._on_role)

    def _on_role(self, reply: asyncio.Future[Any]) -> None:
        if reply.exception() is None and is_replica(reply.result()):
            self._leave_replica()
        elif not self.closed.done():
            self._role_check = self._loop.call_later(ROLE_CHECK_SECONDS, self._ask_role)

    def _leave_replica(self) -> None:
        """Disconnect from a primary that has been demoted, so that the next connection finds the new one."""
        self.fail(exceptions.ConnectionError("the Redis server has become a replica"))

    async def _watch_for_timeout(self) -> None:
        """Raise TimeoutError if Redis leaves pending commands unanswered for about the socket timeout.

        A reply must be overdue at two checks in a row, a quarter of the timeout apart. If this process was
        stalled, the reply may have arrived and not been read yet.
        """
        was_overdue = False
        while not (await asyncio.wait([self.closed], timeout=self._timeout / 4))[0]:
            overdue = bool(self._pending) and time.monotonic() - self._silent_since > self._timeout * 3 / 4
            if overdue and was_overdue:
                raise exceptions.TimeoutError("Redis did not answer in time")
            was_overdue = overdue
