"""Authorisation by bearer key, and protection from cross-site requests for a server that has no keys."""

import hashlib
import hmac
import ipaddress
from functools import lru_cache
from typing import Literal
from urllib.parse import urlsplit

from fastapi import Request

from mirec.settings import Settings
from service.http.bodies import raw_headers
from service.http.problems import Problem

Role = Literal["api", "viewer", "admin"]


class Authoriser:
    """Checks that a request has the role that its route needs. An admin key has every role."""

    def __init__(self, settings: Settings) -> None:
        keys_by_role = {
            "api": settings.api_keys,
            "viewer": settings.viewer_keys,
            "admin": settings.admin_keys,
        }
        # (digest, role, name) for each key. Digests all have the same length, so the time taken to compare
        # them reveals nothing about a key's length.
        self._keys = [
            (hashlib.sha256(key.get_secret_value().encode()).digest(), role, f"{role} key {number}")
            for role, keys in keys_by_role.items()
            for number, key in enumerate(keys, 1)
        ]
        self._insecure = settings.insecure
        self._is_allowed_host = lru_cache(maxsize=64)(self._check_host)
        self._allowed_hosts = {"localhost", *(host.lower() for host in settings.allowed_hosts)}

    def require(self, request: Request, role: Role) -> str:
        """Return a name for the caller that is safe to log, or raise a 401 or 403 `Problem`."""
        headers = raw_headers(request)
        if not self._keys:
            self._reject_cross_site(headers)
            return "anonymous"
        scheme, _, key = headers.get(b"authorization", b"").partition(b" ")
        digest = hashlib.sha256(key.strip()).digest()
        names_by_role = {
            key_role: name
            for key_digest, key_role, name in self._keys
            if hmac.compare_digest(key_digest, digest)
        }
        if scheme.lower() != b"bearer" or not names_by_role:
            detail = "send a valid key as `Authorization: Bearer <key>`"
            raise Problem(401, detail, headers={"WWW-Authenticate": "Bearer"})
        name = names_by_role.get(role) or names_by_role.get("admin")
        if name is None:
            raise Problem(403, f"this needs one of MIREC_{role.upper()}_KEYS")
        return name

    def _reject_cross_site(self, headers: dict[bytes, bytes]) -> None:
        host = headers.get(b"host", b"localhost").lower()
        origin = headers.get(b"origin")
        if origin is not None and origin.lower().partition(b"://")[2] != host:
            raise Problem(403, "the Origin is another site; a server with no keys accepts only its own page")
        # Check the Host too, because with DNS rebinding another site's Origin matches it. Browsers send an
        # Origin with every request that changes state, so an `insecure` server can skip the check when there
        # is none, and programs may then call it by any name.
        if (origin is not None or not self._insecure) and not self._is_allowed_host(host):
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


async def require_viewer_role(request: Request) -> str:
    return _authoriser_of(request).require(request, "viewer")


async def require_api_role(request: Request) -> str:
    return _authoriser_of(request).require(request, "api")


async def require_admin_role(request: Request) -> str:
    return _authoriser_of(request).require(request, "admin")


def _authoriser_of(request: Request) -> Authoriser:
    authoriser: Authoriser = request.app.state["authoriser"]
    return authoriser
