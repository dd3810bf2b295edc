"""Real processes for tests: Valkey, and any `mirec` command."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import psutil
import redis

from mirec_cli.processes.valkey import valkey_binary
from tests.support.waiting import free_port, wait_for

MIREC = [sys.executable, "-P", "-m", "mirec_cli"]
# The start of a settings file with which a busy test machine makes no page degraded or refused.
GENEROUS_TIMEOUTS = '[serving]\nredis_deadline = "5s"\nmax_queue = "30s"\n'
# No load balancer watches a test's server, so it need not go on serving after SIGTERM.
_SHORT_DRAIN = {"MIREC_SERVING__DRAIN": "1ms"}


def run_mirec(*arguments, check=True, **options):
    result = subprocess.run([*MIREC, *map(str, arguments)], capture_output=True, text=True, **options)
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def running(processes, word=""):
    """Those that have not ended and have the word before their first flag. Any may end while it is read."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            is_alive = process.is_running() and process.status() != psutil.STATUS_ZOMBIE
            if is_alive and word in " ".join(process.cmdline()).split("--")[0]:
                found.append(process)
    return found


class Process:
    """A child in its own process group, with its output in a file."""

    def __init__(self, command, log: Path, env=None, cwd=None):
        self.command = list(map(str, command))
        self.log = log
        self.cwd = cwd
        # A released version would refuse the variable as an unknown setting.
        defaults = _SHORT_DRAIN if self.command[: len(MIREC)] == MIREC else {}
        self.env = {**os.environ, **defaults, **(env or {})}
        self.start()

    def start(self):
        with self.log.open("ab") as output:
            self.popen = subprocess.Popen(
                self.command, stdout=output, stderr=output, env=self.env, cwd=self.cwd, process_group=0
            )

    @property
    def pid(self):
        return self.popen.pid

    def output(self):
        return self.log.read_text()

    def signal(self, number):
        self.popen.send_signal(number)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self, timeout=20):
        if self.popen.poll() is None:
            self.signal(signal.SIGCONT)
            self.signal(signal.SIGTERM)
            try:
                self.popen.wait(timeout)
            except subprocess.TimeoutExpired:
                os.killpg(self.pid, signal.SIGKILL)
                self.popen.wait()
                raise
        return self.popen.returncode


class Valkey(Process):
    def __init__(self, folder: Path, *options, binary=None, port=None):
        folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"redis://127.0.0.1:{self.port}/0"
        self.client = redis.Redis.from_url(self.url, socket_timeout=5)
        address = [
            "--bind",
            "127.0.0.1",
            "--port",
            self.port,
            "--dir",
            folder,
            "--save",
            "",
            "--appendonly",
            "yes",
        ]
        super().__init__([binary or valkey_binary(), *address, *options], folder / "server.log")

    def start(self):
        super().start()
        wait_for(self._answers, interval=0.01)

    def stop(self, timeout=20):
        # The client reconnects if the server is started again.
        self.client.close()
        return super().stop(timeout)

    def _answers(self):
        assert self.popen.poll() is None, self.output()
        try:
            return self.client.ping()
        except redis.AuthenticationError:
            return True
        except redis.ConnectionError:
            return False


class Server(Process):
    """`mirec up`, `serve` or `demo` on a free port, with an HTTP client for it."""

    def __init__(self, *arguments, log: Path, env=None, cwd=None, program=MIREC):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = self._new_client()
        super().__init__([*program, *arguments, "--port", self.port], log, env, cwd)

    def _new_client(self):
        return httpx.Client(base_url=self.url, timeout=20, trust_env=False)

    def stop(self, timeout=20):
        try:
            return super().stop(timeout)
        finally:
            # A closed client cannot be used again, and the server may be restarted.
            self.http.close()
            self.http = self._new_client()

    def wait_until_ready(self, path="/readyz"):
        def ready():
            assert self.popen.poll() is None, self.output()
            with contextlib.suppress(httpx.TransportError):
                return self.http.get(path).status_code == 200

        wait_for(ready, timeout=60)
        return self
