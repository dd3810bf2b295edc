"""A temporary Valkey server or cluster for one measurement."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from socket import create_server
from typing import Any

import redis

from mirec_cli.processes.valkey import valkey_binary

_SHARDS = 3
_SLOTS = 16384
_CLUSTER_START_SECONDS = 40


@contextmanager
def scratch_valkey() -> Iterator[Path]:
    """Run Valkey without persistence, and yield the path of its Unix socket in a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        socket = Path(folder) / "valkey.sock"
        command = [str(valkey_binary()), "--port", "0", "--unixsocket", str(socket), "--save", ""]
        with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as valkey:
            try:
                while not socket.exists() and valkey.poll() is None:
                    time.sleep(0.05)
                yield socket
            finally:
                valkey.terminate()


@contextmanager
def scratch_cluster() -> Iterator[str]:
    """Run a cluster of three shards on loopback, without persistence, and yield its URL."""
    with ExitStack() as stack:
        ports = [(_free_port(), _free_port()) for _ in range(_SHARDS)]
        shards = []
        for number, (port, bus_port) in enumerate(ports):
            options = f"--bind 127.0.0.1 --port {port} --cluster-enabled yes --cluster-port {bus_port}"
            command = [str(valkey_binary()), *options.split(), "--save", ""]
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            stack.callback(
                stack.enter_context(
                    subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
                ).terminate
            )
            # The client's default retries wait for the server to start.
            shard: Any = stack.enter_context(redis.Redis("127.0.0.1", port))
            slots = number * _SLOTS // _SHARDS, (number + 1) * _SLOTS // _SHARDS - 1
            shard.execute_command("CLUSTER", "ADDSLOTSRANGE", *slots)
            shard.execute_command("CLUSTER", "SET-CONFIG-EPOCH", number + 1)
            shard.execute_command("CLUSTER", "MEET", "127.0.0.1", *ports[0])
            shards.append(shard)
        deadline = time.monotonic() + _CLUSTER_START_SECONDS
        while not all(b"state:ok" in shard.execute_command("CLUSTER", "INFO") for shard in shards):
            if time.monotonic() > deadline:
                raise RuntimeError("the cluster did not form")
            time.sleep(0.1)
        yield f"redis+cluster://127.0.0.1:{ports[0][0]}"


def _free_port() -> int:
    with create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
