"""Stops a process on SIGTERM or SIGINT, whatever it is doing when the signal arrives.

A process runs inside `exit_on_stop_signal` from before its slow imports. One with an event loop and an
orderly shutdown then takes the signals over with `on_stop_signal`. Keep this module quick to import.
"""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
# How often to check that a stop signal's exception is still unwinding the stack.
_RECHECK_SECONDS = 0.25

# The stop signal that has arrived, unless an event loop has taken it over.
_received: int | None = None


class _SignalExit(SystemExit):
    """Raised by a stop signal. Its code is the exit status that a shell gives for that signal."""


@contextmanager
def exit_on_stop_signal() -> Iterator[None]:
    """Turn a stop signal into SystemExit, so that `finally` blocks end children and remove partial files.

    A handler's exception can be swallowed: Python discards those raised in `__del__` and weakref callbacks,
    and C extensions may clear them. So a timer raises it again until it does unwind the stack.
    """
    # A shell starts background jobs with SIGINT ignored, to keep Ctrl-C from them.
    handled = [number for number in STOP_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    sys.unraisablehook = _report_unraisable
    try:
        for number in handled:
            signal.signal(number, _raise_exit)
        yield
    finally:
        # Nothing is left to clean up, so a further signal may end the process at once.
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
        signal.setitimer(signal.ITIMER_REAL, 0)
        # This also replaces any other exception, such as the ImportError of an interrupted C extension.
        # GeneratorExit means that the signal came in `__enter__` or `__exit__`, and has ended the process.
        if _received is not None and not isinstance(sys.exception(), GeneratorExit):
            sys.exit(128 + _received)


def on_stop_signal(stop: Callable[[], object]) -> None:
    """Have the running event loop call `stop` on a stop signal. Calls it at once if one came earlier."""
    import asyncio

    global _received
    for number in STOP_SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, stop)
    if _received is not None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        _received = None
        stop()


def let_ctrl_c_interrupt_system_calls() -> None:
    """Call after importing polars, whose SIGINT handler makes the kernel restart interrupted system calls.

    Python runs no handler until such a call returns, so a wait on a pipe would ignore Ctrl-C.
    """
    signal.siginterrupt(signal.SIGINT, True)


def _raise_exit(number: int, _frame: FrameType | None) -> None:
    global _received
    _received = number
    signal.signal(signal.SIGALRM, _raise_again_if_swallowed)
    signal.setitimer(signal.ITIMER_REAL, _RECHECK_SECONDS, _RECHECK_SECONDS)
    raise _SignalExit(128 + number)


def _raise_again_if_swallowed(_number: int, _frame: FrameType | None) -> None:
    """Clean-up code is not interrupted: while it runs, the exit is among the exceptions being handled."""
    error = sys.exception()
    while error is not None and not isinstance(error, _SignalExit):
        error = error.__context__
    if error is None and _received is not None:
        raise _SignalExit(128 + _received)


def _report_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
    """Print discarded exceptions as Python does, except a stop signal's, which the timer raises again."""
    if not isinstance(unraisable.exc_value, _SignalExit):
        sys.__unraisablehook__(unraisable)
