"""Token buckets that limit the events of untrusted senders: by served page, and else by address."""

import ipaddress
import math
import time
from collections import OrderedDict
from collections.abc import Hashable

from fastapi import Request

from service.http.problems import Problem

# A page allows this many events for each of its slots, and one more for each second that passes.
_EVENTS_PER_SLOT = 20
# An address's bucket holds this many seconds of its rate.
_BURST_SECONDS = 20
# Addresses can be forged or rented, so all of them together may store only as much as this many.
_ADDRESSES_AT_FULL_RATE = 10
# Beyond this many buckets, the one that has been unused longest is forgotten.
_MAX_BUCKETS = 20_000
# One subscriber usually has a whole IPv6 network of this prefix length.
_IPV6_PREFIX = 64


class TokenBuckets:
    """A bucket for each key, which starts full and gains `per_second` tokens."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        # When each bucket will be full again, by the monotonic clock.
        self._full_at: OrderedDict[Hashable, float] = OrderedDict()

    def take(self, key: Hashable, tokens: int, capacity: float) -> float:
        """Take the tokens and return 0, or take none and return the seconds until there are enough."""
        now = time.monotonic()
        refill_seconds = max(self._full_at.pop(key, now) - now, 0)
        wait = max(refill_seconds + (tokens - capacity) / self._per_second, 0)
        self._full_at[key] = now + refill_seconds + (0 if wait else tokens / self._per_second)
        if len(self._full_at) > _MAX_BUCKETS:
            self._full_at.popitem(last=False)
        return wait


class RateLimiter:
    """Allows each address `per_second` events, besides those that their pages allow.

    `address_header` is where a trusted proxy names the sender. Without it, all of a proxy's visitors have one
    address, but each still has their own pages.
    """

    def __init__(self, per_second: int, address_header: str | None) -> None:
        self.max_batch = per_second * _BURST_SECONDS
        self._per_second = per_second
        self._address_header = address_header
        self._pages = TokenBuckets(1)
        self._stored = TokenBuckets(per_second)
        self._all_stored = TokenBuckets(per_second * _ADDRESSES_AT_FULL_RATE)
        # Apart from `_stored`, so that the stale views of tabs left open do not hold up the clicks in them.
        self._rejected = TokenBuckets(per_second)

    def page_allows(self, feed: str, request_id: str, *, slots: int, events: int) -> bool:
        """Charge a served page for its events, if it has room for them all."""
        return not self._pages.take((feed, request_id), events, slots * _EVENTS_PER_SLOT)

    def charge_stored(self, request: Request, events: int) -> None:
        """Charge the sender's address for events that no page allows, or raise a 429 `Problem`."""
        self._refuse_for(
            self._stored.take(self._address_of(request), events, self.max_batch)
            or self._all_stored.take(None, events, self.max_batch * _ADDRESSES_AT_FULL_RATE)
        )

    def charge_rejected(self, request: Request, events: int) -> None:
        """The same for a batch that has nothing to store."""
        self._refuse_for(self._rejected.take(self._address_of(request), max(events, 1), self.max_batch))

    def _refuse_for(self, wait_seconds: float) -> None:
        if wait_seconds:
            detail = (
                f"more than {self._per_second} events a second match no recent page, or repeat too often "
                "(limits.client_events)"
            )
            raise Problem(429, detail, headers={"Retry-After": str(math.ceil(wait_seconds))})

    def _address_of(self, request: Request) -> str:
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


def _without_port(address: str) -> str:
    """Some proxies write 192.0.2.1:443 or [2001:db8::1]:443."""
    if address.startswith("["):
        return address[1:].partition("]")[0]
    return address.partition(":")[0] if address.count(":") == 1 else address
