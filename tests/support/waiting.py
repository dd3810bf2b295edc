import contextlib
import itertools
import random
import socket
import time

# Below the ports that outgoing connections take, and never the same one twice.
_PORTS = itertools.count(random.SystemRandom().randrange(20_000))


def wait_for(condition, timeout=20.0, interval=0.05):
    """Poll until `condition()` is truthy, and return what it gave."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still waiting after {timeout} s"
        time.sleep(interval)
    return result


def free_port():
    while True:
        port = 10_000 + next(_PORTS) % 20_000
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
