"""Keeps child processes running, and leaves none behind."""

import asyncio
import ctypes
import logging
import os
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Self

from mirec.errors import MirecError

logger = logging.getLogger(__name__)

# -P keeps the working directory off the path: a user's own models.py must not shadow our package.
PYTHON = (sys.executable, "-P")
# Each process has one core. Idle BLAS threads would spin on the others.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")

_FIRST_BACKOFF_SECONDS = 0.2
_MAX_BACKOFF_SECONDS = 15
_HEALTHY_AFTER_SECONDS = 30
_PR_SET_PDEATHSIG = 1


class ChildFailedError(MirecError):
    def __init__(self, name: str, code: int) -> None:
        super().__init__(f"{name} ended during start-up with code {code}")
        # Our own commands end so after saying why, and one line is enough.
        self.is_explained = code == 1


@dataclass
class Child:
    name: str
    command: Sequence[str]
    env: Mapping[str, str] = field(default_factory=dict)
    standard_input: bytes | None = None
    on_exit: Callable[[int], None] | None = None
    inherited_files: Sequence[int] = ()
    niceness: int = 0
    stop_seconds: float = 20
    process: asyncio.subprocess.Process | None = None


class Supervisor:
    """Groups of children start in order and stop in reverse order; those of one group stop together."""

    def __init__(self) -> None:
        self.started = False
        self._groups: list[Sequence[Child]] = []
        self._keepers: list[asyncio.Task[None]] = []
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def __aenter__(self) -> Self:
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # nohup asks that a hang-up be ignored.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, self._end)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._end()
        for group in reversed(self._groups):
            await asyncio.gather(*map(_stop, group))
        for keeper in self._keepers:
            keeper.cancel()

    async def start(self, *group: Child) -> None:
        self._groups.append(group)
        for child in group:
            await _spawn(child)
            self._keepers.append(asyncio.create_task(self._keep(child)))

    async def until(self, work: Awaitable[object]) -> bool:
        """False if told to stop first, in which case `work` is cancelled."""
        task: asyncio.Future[Any] = asyncio.ensure_future(work)
        await asyncio.wait([task, self._ended], return_when=asyncio.FIRST_COMPLETED)
        if not self._ended.done():
            task.result()
            return True
        task.cancel()
        await asyncio.wait([task])
        self._ended.result()
        return False

    def _end(self, error: Exception | None = None) -> None:
        if self._ended.done():
            return
        if error is None:
            self._ended.set_result(None)
        else:
            self._ended.set_exception(error)

    async def _keep(self, child: Child) -> None:
        backoff = _FIRST_BACKOFF_SECONDS
        while child.process is not None:
            since = time.monotonic()
            code = await child.process.wait()
            if child.on_exit:
                child.on_exit(child.process.pid)
            if not self.started:
                self._end(ChildFailedError(child.name, code))
            if self._ended.done():
                return
            if time.monotonic() - since > _HEALTHY_AFTER_SECONDS:
                backoff = _FIRST_BACKOFF_SECONDS
            logger.error(
                "a process ended", extra={"child": child.name, "code": code, "restart_in_seconds": backoff}
            )
            await asyncio.wait([self._ended], timeout=backoff)
            if self._ended.done():
                return
            backoff = min(2 * backoff, _MAX_BACKOFF_SECONDS)
            try:
                await _spawn(child)
            except OSError as error:
                logger.error("a process could not start", extra={"child": child.name, "error": str(error)})


async def _spawn(child: Child) -> None:
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def prepare() -> None:
        os.nice(child.niceness)
        # Even if the supervisor is killed outright, the kernel then stops the child.
        if prctl is not None:
            prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)

    child.process = await asyncio.create_subprocess_exec(
        *child.command,
        env={**os.environ, **child.env},
        stdin=asyncio.subprocess.PIPE if child.standard_input else asyncio.subprocess.DEVNULL,
        pass_fds=child.inherited_files,
        # Ctrl-C then reaches only the supervisor, which stops the children in order.
        process_group=0,
        preexec_fn=prepare,
    )
    if child.standard_input and child.process.stdin:
        child.process.stdin.write(child.standard_input)
        child.process.stdin.close()


async def _stop(child: Child) -> None:
    if child.process is None:
        return
    with suppress(ProcessLookupError):
        child.process.terminate()
        child.process.send_signal(signal.SIGCONT)
    try:
        await asyncio.wait_for(child.process.wait(), child.stop_seconds)
    except TimeoutError:
        logger.error("a process did not stop in time, and was killed", extra={"child": child.name})
        child.process.kill()
        await child.process.wait()
