"""Opens the port of a server or of the controller's probes."""

import socket

from mirec.errors import MirecError

_BACKLOG = 4096


def listen(host: str, port: int, *, flag: str = "--port") -> socket.socket:
    """Open a non-blocking listening socket, or raise a `MirecError` that says why it cannot be opened.

    The host `::` takes IPv4 connections as well as IPv6.
    """
    is_ipv6 = ":" in host
    try:
        listener = socket.create_server(
            (host, port),
            family=socket.AF_INET6 if is_ipv6 else socket.AF_INET,
            backlog=_BACKLOG,
            dualstack_ipv6=is_ipv6 and socket.has_dualstack_ipv6(),
        )
    except OSError as error:
        reason = (error.strerror or str(error)).partition(" (")[0].lower()
        raise MirecError(f"cannot listen on {host} port {port}: {reason}; choose another {flag}") from None
    listener.setblocking(False)
    return listener
