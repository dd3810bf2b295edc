"""Pins processes to the benchmark's two cores, and reads how much time the hypervisor stole."""

import os
from collections.abc import Sequence
from contextlib import suppress

import psutil

OTHER_CORE, SERVER_CORE = sorted(os.sched_getaffinity(0))[:2]


def pin(processes: Sequence[psutil.Process], core: int) -> None:
    for thread in _threads(processes):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread, {core})


def stolen_seconds() -> float:
    """Return the steal time of the server's core since the machine started."""
    return float(psutil.cpu_times(percpu=True)[SERVER_CORE].steal)


def _threads(processes: Sequence[psutil.Process]) -> list[int]:
    return [thread.id for process in processes for thread in process.threads()]
