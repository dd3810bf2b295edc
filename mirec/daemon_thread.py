"""Runs a call that may never return, such as a read from a hung volume, without holding up the process.

An executor would not do: a process waits for all of its executors' threads before it exits.
"""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

_Result = TypeVar("_Result")

# How long calls may take to finish at exit. A thread that is cut off inside a C++ library aborts the process.
_EXIT_WAIT_SECONDS = 1

_running: set[Future[Any]] = set()
atexit.register(lambda: wait(_running.copy(), _EXIT_WAIT_SECONDS))


def in_daemon_thread(call: Callable[[], _Result]) -> Future[_Result]:
    """Start `call` in a new thread, and return the future of its result."""
    future: Future[_Result] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    _running.add(future)
    future.add_done_callback(_running.discard)
    threading.Thread(target=run, daemon=True).start()
    return future
