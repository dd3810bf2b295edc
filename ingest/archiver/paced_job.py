"""Runs a long pass over the archive a slice at a time, so that archiving goes on and the core stays free."""

import time
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")

# The rest after a slice, and after a whole pass, as multiples of the time that it took.
_SLICE_REST_FACTOR = 4
_PASS_REST_FACTOR = 10
_MAX_REST_SECONDS = 3600


class PacedJob(Generic[T]):
    """Holds one pass at a time: an iterator whose every step is short. `slice_seconds` bounds a slice."""

    def __init__(self, slice_seconds: float) -> None:
        self._slice_seconds = slice_seconds
        self._steps: Iterator[T] | None = None
        self._pass_seconds = 0.0
        self._resume_at = 0.0

    def may_start(self, *, hurry: bool) -> bool:
        """Whether the last pass has ended and, unless in a `hurry`, has been followed by its rest."""
        return self._steps is None and (hurry or time.monotonic() >= self._resume_at)

    def start(self, steps: Iterator[T]) -> None:
        self._steps = steps
        self._pass_seconds = 0.0

    def cancel(self) -> None:
        self._steps = None

    def advance(self, *, hurry: bool) -> Iterator[T]:
        """Run a slice of the pass if one is due, or in a `hurry` all of it. Yield the steps' results."""
        started = time.monotonic()
        if self._steps is None or (started < self._resume_at and not hurry):
            return
        for result in self._steps:
            yield result
            if not hurry and time.monotonic() - started > self._slice_seconds:
                break
        else:
            self._steps = None
        now = time.monotonic()
        self._pass_seconds += now - started
        rest = _SLICE_REST_FACTOR * (now - started) if self._steps else _PASS_REST_FACTOR * self._pass_seconds
        self._resume_at = now + min(rest, _MAX_REST_SECONDS)
