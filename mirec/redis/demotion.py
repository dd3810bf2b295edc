"""Notices that a connection's server has become a replica, so that the connection can be opened again.

After a failover behind one address (DNS, a Service, a proxy), the old primary may keep its connections. One
that writes learns of this from an error. One that only reads gets no error, so it asks for the server's role.
"""

import time
from typing import Any
from weakref import WeakKeyDictionary

from redis import exceptions
from redis.asyncio import ConnectionPool, Redis
from redis.asyncio.connection import AbstractConnection

# A connection that is in use asks for its server's role this often.
ROLE_CHECK_SECONDS = 1.0


def parse_hello(reply: Any) -> dict[bytes, Any]:
    """Return the fields of the reply to HELLO, which include the server's `role` and `mode`.

    mirec asks with HELLO because no ACL can forbid it, unlike ROLE and INFO, and a server answers it even
    while it is loading or out of memory.
    """
    return dict(zip(reply[::2], reply[1::2], strict=False)) if isinstance(reply, list) else {}


def is_replica(hello_reply: Any) -> bool:
    return parse_hello(hello_reply).get(b"role") in (b"replica", b"slave")


def is_replica_error(error: Exception) -> bool:
    """Whether only a replica gives this error reply. A script's error may have the code inside its text."""
    if isinstance(error, exceptions.ReadOnlyError | exceptions.MasterDownError):
        return True
    return any(code in str(error) for code in ("READONLY ", "MASTERDOWN "))


class RoleCheckingPool(ConnectionPool):
    """A pool that opens a connection again before handing it out, if its server has become a replica."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._checked_at: WeakKeyDictionary[AbstractConnection, float] = WeakKeyDictionary()

    async def ensure_connection(self, connection: AbstractConnection) -> None:
        await super().ensure_connection(connection)
        now = time.monotonic()
        if now - self._checked_at.setdefault(connection, now) < ROLE_CHECK_SECONDS:
            return
        self._checked_at[connection] = now
        await connection.send_command("HELLO")
        try:
            reply = await connection.read_response()
        # Some proxies do not know HELLO. Errors are then the only sign of a demotion.
        except exceptions.ResponseError:
            return
        if is_replica(reply):
            await connection.disconnect(nowait=True)
            await super().ensure_connection(connection)


class PrimaryClient(Redis):
    """A client that closes a connection as soon as an error shows that its server is a replica."""

    async def parse_response(self, connection: Any, command_name: str | bytes, **options: Any) -> Any:
        try:
            return await super().parse_response(connection, command_name, **options)
        except exceptions.ResponseError as error:
            if is_replica_error(error):
                await connection.disconnect(nowait=True)
            raise
