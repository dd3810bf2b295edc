"""Runs long work in pieces, so that one large request does not hold up a worker's others."""

import asyncio
from collections.abc import Iterable
from time import perf_counter
from typing import TypeVar

from mirec.wire.prechecks import SMALL_BYTES

T = TypeVar("T")

# Work pauses once it has run this long. The pause is long enough for the event loop to read other requests
# and Redis's replies; it goes on for as long as those then take.
_SLICE_SECONDS = 0.005
_PAUSE_SECONDS = 0.001
# Pauses are taken in turn. Otherwise several large requests would fill each other's pauses with their slices.
_pausing = asyncio.Lock()


async def pause_if_large(body: bytes) -> None:
    """Let others through between two passes over a body, unless those are quick."""
    if len(body) > SMALL_BYTES:
        await _pause()


async def in_slices(pieces: Iterable[T]) -> tuple[list[T], bool]:
    """Run a lazy iterable, pausing after any piece that ends a time slice. Short work never pauses.

    Return the pieces' results, and whether it paused.
    """
    results = []
    paused = False
    slice_ends_at = perf_counter() + _SLICE_SECONDS
    for result in pieces:
        results.append(result)
        if perf_counter() > slice_ends_at:
            await _pause()
            paused = True
            slice_ends_at = perf_counter() + _SLICE_SECONDS
    return results, paused


async def _pause() -> None:
    async with _pausing:
        # The loop's clock stood still during the work, so a timer that was set now would be due at once.
        await asyncio.sleep(0)
        await asyncio.sleep(_PAUSE_SECONDS)
