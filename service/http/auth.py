"""Authorisation by key, and protection from other sites and machines for a server that has no keys."""

import hashlib
import hmac
import ipaddress
import re
from functools import lru_cache
from typing import Literal
from urllib.parse import parse_qsl, urlsplit

from fastapi import Request

from mirec.settings import Settings
from mirec.wire.decoding import clipped
from service.http.bodies import raw_headers
from service.http.problems import Problem

Role = Literal["api", "viewer", "admin"]

_CHALLENGE = {"WWW-Authenticate": "Bearer"}
# The names of the headers that proxies, tunnels and CDNs add to a request that they pass on.
_PROXY_HEADER = re.compile(
    rb"forward|real-?ip|(client|connecting|remote|originating)-?(ip|addr)|^(via|cdn-loop)$"
    rb"|^(x-original|x-envoy|x-arr|x-proxy|cloudfront|tailscale)-"
)


class Authoriser:
    """Checks that a request has the role that its route needs. An admin key has every role."""

    def __init__(self, settings: Settings) -> None:
        keys_by_role = {
            "api": settings.api_keys,
            "viewer": settings.viewer_keys,
            "admin": settings.admin_keys,
            "client": settings.client_keys,
        }
        # (digest, role, name) for each key. Digests all have the same length, so the time taken to compare
        # them reveals nothing about a key's length.
        self._keys = [
            (hashlib.sha256(key.get_secret_value().encode()).digest(), role, f"{role} key {number}")
            for role, keys in keys_by_role.items()
            for number, key in enumerate(keys, 1)
        ]
        self._allowed_origin = re.compile(settings.origin_pattern.encode())
        self._insecure = settings.insecure
        self._is_allowed_host = lru_cache(maxsize=64)(self._check_host)
        self._allowed_hosts = {"localhost", *(host.lower() for host in settings.allowed_hosts)}

    def require(self, request: Request, *roles: Role) -> str:
        """Return a name for the caller that is safe to log, or raise a 401 or 403 `Problem`.

        Any one of the roles will do.
        """
        headers = raw_headers(request)
        if not self._keys:
            self._require_local(headers)
            return "anonymous"
        names_by_role = self._names_by_role(_bearer_key(headers))
        for role in (*roles, "admin"):
            if role in names_by_role:
                return names_by_role[role]
        raise _refusal(roles[0], has_key=bool(names_by_role))

    def is_trusted_reporter(self, request: Request) -> bool:
        """Admit a request that reports events, or raise a 401 or 403 `Problem`.

        Return False for one that anybody could have sent: it has a client key, or the server has no keys and
        it comes from an allowed origin.
        """
        headers = raw_headers(request)
        if not self._keys:
            if self._has_allowed_origin(headers):
                return False
            self._require_local(headers)
            return True
        roles = self._names_by_role(_bearer_key(headers))
        if "api" in roles or "admin" in roles:
            return True
        # URLs end up in logs, so no other kind of key is accepted there.
        in_url = dict(parse_qsl(request.scope["query_string"].decode("latin-1").replace("+", "%2B")))
        if "client" not in roles and "client" not in self._names_by_role(in_url.get("key", "").encode()):
            if "key" in in_url and not roles:
                raise Problem(401, "only one of MIREC_CLIENT_KEYS may be sent in the URL", headers=_CHALLENGE)
            raise _refusal("api", has_key=bool(roles))
        # A page of our own origin can seem foreign: a proxy may change the Host, and a referrer policy may
        # turn a beacon's Origin into "null". The browser still tells in Sec-Fetch-Site.
        is_foreign = _is_cross_site(headers) and headers.get(b"sec-fetch-site") != b"same-origin"
        if is_foreign and not self._has_allowed_origin(headers):
            raise Problem(403, "the Origin is not in allowed_origins")
        return False

    def _has_allowed_origin(self, headers: dict[bytes, bytes]) -> bool:
        origin = headers.get(b"origin")
        return bool(origin and self._allowed_origin.fullmatch(origin))

    def _names_by_role(self, key: bytes) -> dict[str, str]:
        digest = hashlib.sha256(key).digest()
        return {
            role: name for key_digest, role, name in self._keys if hmac.compare_digest(key_digest, digest)
        }

    def _require_local(self, headers: dict[bytes, bytes]) -> None:
        """Refuse a request that came through a proxy, or from another site's page in a local browser."""
        if not self._insecure and (name := next(filter(_is_proxy_header, headers), None)):
            raise Problem(
                403,
                f"the request was forwarded (it has {clipped(name.decode('latin-1'))}), and the server has "
                "no keys; set MIREC_API_KEYS, or set insecure to let in anybody who reaches the proxy",
            )
        if _is_cross_site(headers):
            raise Problem(403, "the Origin is another site; a server with no keys accepts only its own page")
        # Check the Host too, because with DNS rebinding another site's Origin matches it. Browsers send an
        # Origin with every request that changes state, so an `insecure` server can skip the check when there
        # is none, and programs may then call it by any name.
        host = headers.get(b"host", b"localhost").lower()
        if (b"origin" in headers or not self._insecure) and not self._is_allowed_host(host):
            raise Problem(403, "the Host is not this machine; set keys, or add the name to allowed_hosts")

    def _check_host(self, host: bytes) -> bool:
        """Whether `host` is an allowed name or a loopback address. With `insecure`, any IP address passes."""
        try:
            name = urlsplit("//" + host.decode("latin-1")).hostname or ""
            if name in self._allowed_hosts:
                return True
            return ipaddress.ip_address(name).is_loopback or self._insecure
        except ValueError:
            return False


@lru_cache(maxsize=256)
def _is_proxy_header(name: bytes) -> bool:
    return bool(_PROXY_HEADER.search(name.replace(b"_", b"-")))


def _bearer_key(headers: dict[bytes, bytes]) -> bytes:
    scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
    return key.strip() if scheme.lower() == b"bearer" else b""


def _is_cross_site(headers: dict[bytes, bytes]) -> bool:
    origin = headers.get(b"origin")
    return (
        origin is not None
        and origin.lower().partition(b"://")[2] != headers.get(b"host", b"localhost").lower()
    )


def _refusal(role: Role, *, has_key: bool) -> Problem:
    if has_key:
        return Problem(403, f"this needs one of MIREC_{role.upper()}_KEYS")
    return Problem(401, "send a valid key as `Authorization: Bearer <key>`", headers=_CHALLENGE)


async def require_viewer_role(request: Request) -> str:
    return authoriser_of(request).require(request, "viewer")


async def require_api_role(request: Request) -> str:
    return authoriser_of(request).require(request, "api")


async def require_admin_role(request: Request) -> str:
    return authoriser_of(request).require(request, "admin")


def authoriser_of(request: Request) -> Authoriser:
    authoriser: Authoriser = request.app.state["authoriser"]
    return authoriser
