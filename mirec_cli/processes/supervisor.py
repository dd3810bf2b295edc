"""Starts child processes, restarts those that die, and stops them all on a signal."""

import asyncio
import ctypes
import logging
import os
import signal
import socket
import sys
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from types import TracebackType
from typing import IO, Any, Self

from mirec.errors import MirecError
from mirec.signals import STOP_SIGNALS, on_stop_signal

logger = logging.getLogger(__name__)

# -P keeps the working directory off the path: a user's own models.py must not shadow our package.
PYTHON = (sys.executable, "-P")
# Environment that limits maths libraries to one thread. Their idle threads would spin on the other cores.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1")

_FIRST_BACKOFF_SECONDS = 0.2
_MAX_BACKOFF_SECONDS = 15
# A child that ran this long before it died restarts with the first backoff again.
_HEALTHY_AFTER_SECONDS = 30
_CANCEL_AGAIN_SECONDS = 0.5
# Stop signals this close together count as one: a service manager and a parent may each send it.
_SAME_SIGNAL_SECONDS = 0.1
# Linux's prctl option that sends a process a signal when its parent dies.
_PR_SET_PDEATHSIG = 1


class ChildFailedError(MirecError):
    """A child exited before start-up was complete."""

    def __init__(self, name: str, code: int) -> None:
        super().__init__(f"{name} ended during start-up with code {code}")
        # mirec's commands exit with 1 after printing the cause, which need not be reported again.
        self.is_explained = code == 1


@dataclass
class Child:
    """How to run one child process, and its current process once started."""

    name: str
    command: Sequence[str]
    env: Mapping[str, str] = field(default_factory=dict)
    standard_input: bytes | None = None
    # A file for its standard output and error, in place of the supervisor's.
    output: IO[bytes] | None = None
    # Called with the exit code when the process ends by itself. If it returns True, the cause is mended, and
    # the process is started again even during start-up.
    repair: Callable[[int], bool] | None = None
    inherited_files: Sequence[int] = ()
    # Called at each start for a socket that the process inherits, with its descriptor as last argument.
    new_socket: Callable[[], socket.socket] | None = None
    niceness: int = 0
    # Time allowed between SIGTERM and SIGKILL.
    stop_seconds: float = 20
    # Whether the process goes on serving for a while after SIGTERM, and stops at once on SIGINT.
    drains: bool = False
    process: asyncio.subprocess.Process | None = None


class Supervisor:
    """Supervises groups of children. Groups stop in reverse order, and the children of a group together.

    Until the owner sets `started`, a child's exit is a failure. After that, the child is restarted.
    """

    def __init__(self) -> None:
        self.started = False
        self._groups: list[Sequence[Child]] = []
        self._monitors: list[asyncio.Task[None]] = []
        self._restarting = asyncio.Lock()
        self._stopping: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._first_signal_at: float | None = None
        # Done after Ctrl-C or a second stop signal, which ask for a stop without draining.
        self.hurried: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    async def __aenter__(self) -> Self:
        loop = asyncio.get_running_loop()
        on_stop_signal(self._handle_stop_signal)
        loop.add_signal_handler(signal.SIGINT, self._hurry)
        # Under nohup, SIGHUP is ignored and must stay so.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            loop.add_signal_handler(signal.SIGHUP, self._handle_stop_signal)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._request_stop()
        # Wait for any restart under way, whose new process would otherwise miss its SIGTERM.
        async with self._restarting:
            for group in reversed(self._groups):
                await asyncio.gather(*(stop_child(child, self.hurried) for child in group))
        for monitor in self._monitors:
            monitor.cancel()

    async def start(self, *group: Child) -> None:
        self._groups.append(group)
        for child in group:
            await spawn(child)
            self._monitors.append(asyncio.create_task(self._restart_on_exit(child)))

    async def until(self, work: Awaitable[object]) -> bool:
        """Await `work` and return True, or cancel it and return False if a stop signal comes first.

        Raises ChildFailedError if a child exits during start-up.
        """
        task: asyncio.Future[Any] = asyncio.ensure_future(work)
        await asyncio.wait([task, self._stopping], return_when=asyncio.FIRST_COMPLETED)
        if not self._stopping.done():
            task.result()
            return True
        # A network call that completes just as it is cancelled can swallow the cancellation.
        while not task.done():
            task.cancel()
            await asyncio.wait([task], timeout=_CANCEL_AGAIN_SECONDS)
        self._stopping.result()
        return False

    def _handle_stop_signal(self) -> None:
        self._request_stop()
        if self._first_signal_at is None:
            self._first_signal_at = time.monotonic()
        elif time.monotonic() - self._first_signal_at > _SAME_SIGNAL_SECONDS:
            self._hurry()

    def _hurry(self) -> None:
        self._request_stop()
        if not self.hurried.done():
            self.hurried.set_result(None)

    def _request_stop(self, error: Exception | None = None) -> None:
        if self._stopping.done():
            return
        if error is None:
            self._stopping.set_result(None)
        else:
            self._stopping.set_exception(error)

    async def _restart_on_exit(self, child: Child) -> None:
        backoff = _FIRST_BACKOFF_SECONDS
        while child.process is not None:
            since = time.monotonic()
            code = await child.process.wait()
            repaired = child.repair is not None and not self._stopping.done() and child.repair(code)
            if not (self.started or repaired):
                self._request_stop(ChildFailedError(child.name, code))
            if self._stopping.done():
                return
            if repaired or time.monotonic() - since > _HEALTHY_AFTER_SECONDS:
                backoff = _FIRST_BACKOFF_SECONDS
            logger.error(
                "a process ended", extra={"child": child.name, "code": code, "restart_in_seconds": backoff}
            )
            await asyncio.wait([self._stopping], timeout=backoff)
            if self._stopping.done():
                return
            backoff = min(2 * backoff, _MAX_BACKOFF_SECONDS)
            try:
                async with self._restarting:
                    await spawn(child)
            except OSError as error:
                logger.error("a process could not start", extra={"child": child.name, "error": str(error)})


async def spawn(child: Child) -> asyncio.subprocess.Process:
    """Start the child's process, in such a way that it does not outlive this one."""
    prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None
    supervisor_pid = os.getpid()

    def prepare() -> None:
        """Runs in the child, between fork and exec."""
        # The handlers inherited from the supervisor would discard a signal that came before exec.
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        os.nice(child.niceness)
        # Makes the kernel stop the child if the supervisor is killed with SIGKILL.
        if prctl is not None:
            prctl(_PR_SET_PDEATHSIG, signal.SIGINT if child.drains else signal.SIGTERM)
        # The kernel sends nothing if the supervisor died before that call.
        if os.getppid() != supervisor_pid:
            signal.raise_signal(signal.SIGTERM)

    with ExitStack() as own_copy:
        sockets = [own_copy.enter_context(child.new_socket()).fileno()] if child.new_socket else []
        child.process = await asyncio.create_subprocess_exec(
            *child.command,
            *map(str, sockets),
            env={**os.environ, **child.env},
            stdin=asyncio.subprocess.PIPE if child.standard_input else asyncio.subprocess.DEVNULL,
            stdout=child.output,
            stderr=child.output,
            pass_fds=[*child.inherited_files, *sockets],
            # With its own process group, the child misses Ctrl-C. Only the supervisor gets it, and
            # stops the children in order.
            process_group=0,
            preexec_fn=prepare,
        )
    if child.standard_input and child.process.stdin:
        child.process.stdin.write(child.standard_input)
        child.process.stdin.close()
    return child.process


async def stop_child(child: Child, hurried: asyncio.Future[None] | None = None) -> None:
    """Resume the child in case it is paused, send SIGTERM, and then SIGKILL if it does not exit in time."""
    if child.process is None:
        return
    with suppress(ProcessLookupError):
        child.process.send_signal(signal.SIGCONT)
        child.process.terminate()
    if child.drains and hurried is not None:
        hurried.add_done_callback(lambda _: _interrupt(child))
    try:
        await asyncio.wait_for(child.process.wait(), child.stop_seconds)
    except TimeoutError:
        logger.error("a process did not stop in time, and was killed", extra={"child": child.name})
        child.process.kill()
        await child.process.wait()


def _interrupt(child: Child) -> None:
    if child.process is not None:
        with suppress(ProcessLookupError):
            child.process.send_signal(signal.SIGINT)
