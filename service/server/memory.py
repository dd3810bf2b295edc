"""Bounds the bytes that one worker holds for its connections: heads, bodies and replies not yet read."""

from collections.abc import Callable
from dataclasses import dataclass, field

from mirec.wire.prechecks import SMALL_BYTES

_SMALL_POOL_BYTES = 32 * 2**20
_LARGE_POOL_BYTES = 128 * 2**20
# The large pool has room for at least this many of the largest bodies. A compressed one takes up to two.
_LARGEST_BODIES = 3


@dataclass(slots=True)
class _Pool:
    free_bytes: int
    # The claims whose connections are waiting for their clients, the longest wait first.
    waiting: dict["Claim", None] = field(default_factory=dict)


class ConnectionMemory:
    """Two pools, so that connections that hold more than `SMALL_BYTES` take no room from the others."""

    def __init__(self, max_body_bytes: int) -> None:
        self.small = _Pool(_SMALL_POOL_BYTES)
        self.large = _Pool(max(_LARGE_POOL_BYTES, _LARGEST_BODIES * max_body_bytes))


class Claim:
    """One connection's part of the memory. `evict` must drop the connection, and so end its wait."""

    def __init__(self, memory: ConnectionMemory, evict: Callable[[], None]) -> None:
        self._memory = memory
        self._evict = evict
        self._pool = memory.small
        self._size = 0

    def update(self, size: int, *, is_waiting: bool) -> bool:
        """Record the bytes that the connection holds, and whether it is waiting for its client.

        Return whether its pool is within bounds.
        """
        pool = self._memory.large if size > SMALL_BYTES else self._memory.small
        self._pool.free_bytes += self._size
        pool.free_bytes -= size
        if pool is not self._pool or not is_waiting:
            self._pool.waiting.pop(self, None)
        if is_waiting:
            pool.waiting[self] = None
        self._pool, self._size = pool, size
        return pool.free_bytes >= 0

    def make_room(self) -> bool:
        """Evict waiting connections, perhaps this one, until its pool is within bounds. Return if it is."""
        pool = self._pool
        while pool.free_bytes < 0 and pool.waiting:
            next(iter(pool.waiting))._evict()
        return pool.free_bytes >= 0
