"""A temporary Valkey server for one measurement."""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mirec_cli.processes.valkey import valkey_binary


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
