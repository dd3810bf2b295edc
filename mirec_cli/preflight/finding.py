"""The result of one check."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    """A check's name and result. A warning fails neither `mirec check` nor a start."""

    result: Literal["ok", "warning", "failed"]
    check: str
    detail: str
    # True for a failure that running processes ride out, such as an outage of Redis. It stops no start.
    is_transient: bool = False
