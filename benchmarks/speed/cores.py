"""Pins processes to the benchmark's two cores, and reads how much time the hypervisor stole."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

import psutil

OTHER_CORE, SERVER_CORE = sorted(os.sched_getaffinity(0))[:2]

# A busy loop that yields to any other process, and exits when its parent does.
_SPIN_SCRIPT = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: os.sched_yield()"


def pin(processes: Sequence[psutil.Process], core: int) -> None:
    for thread in _threads(processes):
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread, {core})


def set_idle_priority(processes: Sequence[psutil.Process]) -> None:
    """Let the processes run only when nothing else wants their core."""
    for thread in _threads(processes):
        with suppress(ProcessLookupError):
            os.sched_setscheduler(thread, os.SCHED_IDLE, os.sched_param(0))


@contextmanager
def keep_awake() -> Iterator[None]:
    """Stop both cores from halting, as Linux's `idle=poll` would.

    A virtual core that halts may wait milliseconds to run again.
    """
    with ExitStack() as stack:
        for core in (OTHER_CORE, SERVER_CORE):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-S", "-c", _SPIN_SCRIPT]))
            stack.callback(spinner.kill)
            pin([psutil.Process(spinner.pid)], core)
            set_idle_priority([psutil.Process(spinner.pid)])
        yield


def stolen_seconds() -> float:
    """Return the steal time of the server's core since the machine started."""
    return float(psutil.cpu_times(percpu=True)[SERVER_CORE].steal)


def _threads(processes: Sequence[psutil.Process]) -> list[int]:
    return [thread.id for process in processes for thread in process.threads()]
