"""A stop signal ends a process wherever it lands. Each test runs a small program as its own process."""

import signal
import subprocess
import sys
from textwrap import dedent, indent

import pytest

PRELUDE = """
import asyncio, signal, time, weakref
from mirec.signals import exit_on_stop_signal, on_stop_signal

def send():
    signal.raise_signal({number})

class SendsWhenDeleted:
    def __del__(self):
        send()

with exit_on_stop_signal():
"""
SWALLOWED_BY = {
    "nothing": "send()",
    "a finalizer": "SendsWhenDeleted()",
    "a weakref callback": "reference = weakref.ref(target := set(), lambda _: send()); del target",
    "a bare except": "try: send()\nexcept BaseException: pass",
    "a bare except, twice": "try: send()\nexcept BaseException: pass\n"
    "try: time.sleep(60)\nexcept BaseException: pass",
    "another error": "try: send()\nexcept BaseException: raise ImportError('initialization failed')",
}


def run(body, number=signal.SIGTERM, *, sigint=signal.SIG_DFL):
    """The exit status, standard output and standard error."""
    program = PRELUDE.format(number=int(number)) + indent(dedent(body), "    ")
    result = subprocess.run(
        [sys.executable, "-c", program],
        capture_output=True,
        text=True,
        timeout=30,
        preexec_fn=lambda: signal.signal(signal.SIGINT, sigint),
    )
    return result.returncode, result.stdout, result.stderr


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("swallowed_by", SWALLOWED_BY)
def test_a_signal_cleans_up_and_exits_quietly_whatever_swallows_its_exception(swallowed_by, number):
    body = f"try:\n{indent(SWALLOWED_BY[swallowed_by], '  ')}\n  time.sleep(60)\nfinally: print('cleaned')"
    assert run(body, number) == (128 + number, "cleaned\n", "")


def test_a_program_that_finishes_just_after_a_swallowed_signal_still_reports_it():
    assert run("SendsWhenDeleted()") == (143, "", "")


def test_a_signal_between_installing_the_handlers_and_entering_the_block_exits_quietly():
    assert run("manager = exit_on_stop_signal(); manager.__enter__(); send()") == (143, "", "")


def test_slow_clean_up_is_not_interrupted_even_while_it_handles_errors_of_its_own():
    body = """
        try: send()
        finally:
            time.sleep(0.4)
            try: raise OSError
            except OSError: time.sleep(0.4)
            print("cleaned")
    """
    assert run(body) == (143, "cleaned\n", "")


def test_a_second_signal_interrupts_clean_up_that_hangs():
    assert run("try: send()\nfinally: send(); time.sleep(60)") == (143, "", "")


def test_an_event_loop_takes_over_a_swallowed_signal_and_shuts_down_undisturbed():
    body = """
        async def serve():
            stop = asyncio.Event()
            SendsWhenDeleted()
            on_stop_signal(stop.set)
            await stop.wait()
            await asyncio.sleep(0.6)
            print("drained")
        asyncio.run(serve())
    """
    assert run(body) == (0, "drained\n", "")


def test_a_background_job_keeps_ignoring_ctrl_c():
    assert run("send(); print('still here')", signal.SIGINT, sigint=signal.SIG_IGN) == (0, "still here\n", "")


def test_other_discarded_exceptions_are_still_printed():
    _, _, errors = run("reference = weakref.ref(target := set(), lambda _: 1 / 0); del target")
    assert "ZeroDivisionError" in errors
