"""A token bucket for each sender's address, which limits the events that come with a client key."""

import ipaddress
import logging
import math
import time
from collections import OrderedDict

from fastapi import Request

from service.http.problems import Problem

logger = logging.getLogger(__name__)

# A bucket holds this many seconds of its rate.
_BURST_SECONDS = 20
# Beyond this many senders, the one that has been silent longest is forgotten.
_MAX_SENDERS = 20_000
# One subscriber usually has a whole IPv6 network of this prefix length.
_IPV6_PREFIX = 64
_WARNING_INTERVAL_SECONDS = 60


class RateLimiter:
    """Allows each sender `per_second` events. `address_header` is where a trusted proxy names the sender."""

    def __init__(self, per_second: float, address_header: str | None) -> None:
        self._per_second = per_second
        self._capacity = per_second * _BURST_SECONDS
        self._address_header = address_header
        # When each sender's bucket will be full again, by the monotonic clock.
        self._full_at: OrderedDict[str, float] = OrderedDict()
        self._warning_due = 0.0

    def sender_of(self, request: Request) -> str:
        """The sender's address or IPv6 network. Of forwarded addresses, only the last is from the proxy."""
        text = request.client.host if request.client else ""
        if self._address_header and (forwarded := request.headers.getlist(self._address_header)):
            text = _without_port(forwarded[-1].rpartition(",")[2].strip())
        try:
            address = ipaddress.ip_address(text)
        except ValueError:
            return "unknown"
        if isinstance(address, ipaddress.IPv4Address):
            return str(address)
        return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), _IPV6_PREFIX), False))

    def charge(self, sender: str, events: int) -> None:
        """Take `events` from the sender's bucket, or raise a `Problem` and take nothing."""
        if events >= self._capacity:
            detail = f"more than {self._capacity:g} events at once (limits.client_events); split the batch"
            raise Problem(413, detail, "events")
        now = time.monotonic()
        full_at = max(self._full_at.get(sender, now), now) + events / self._per_second
        if (wait := full_at - now - _BURST_SECONDS) > 0:
            self._warn(now)
            detail = f"more than {self._per_second:g} events a second (limits.client_events)"
            raise Problem(429, detail, headers={"Retry-After": str(math.ceil(wait))})
        self._full_at[sender] = full_at
        self._full_at.move_to_end(sender)
        if len(self._full_at) > _MAX_SENDERS:
            self._full_at.popitem(last=False)

    def _warn(self, now: float) -> None:
        if now >= self._warning_due:
            self._warning_due = now + _WARNING_INTERVAL_SECONDS
            logger.warning("a sender is over limits.client_events; behind a proxy, set client_address_header")


def _without_port(address: str) -> str:
    """Some proxies write 192.0.2.1:443 or [2001:db8::1]:443."""
    if address.startswith("["):
        return address[1:].partition("]")[0]
    return address.partition(":")[0] if address.count(":") == 1 else address
