"""The client through which the operators' commands reach a running server."""

from collections.abc import Iterator
from contextlib import contextmanager

from mirec import ApiError, Client
from mirec.errors import MirecError


@contextmanager
def operator_client(url: str, key: str | None) -> Iterator[Client]:
    """A client for the block. If the server refuses the key, the error says how to give one."""
    try:
        with Client(url, key) as client:
            yield client
    except ApiError as error:
        if error.status == 401:
            raise MirecError("the server wants a viewer or admin key: set MIREC_KEY or pass --key") from None
        raise
