"""Who may do what: keys where there are any, and otherwise no requests from other sites' pages."""

import hashlib
import hmac
import ipaddress
from functools import lru_cache
from typing import Literal
from urllib.parse import urlsplit

from fastapi import Request

from mirec.settings import Settings
from service.http.problems import Problem

Role = Literal["api", "viewer", "admin"]


class Access:
    def __init__(self, settings: Settings) -> None:
        by_role = {"api": settings.api_keys, "viewer": settings.viewer_keys, "admin": settings.admin_keys}
        # Digests are all one length, so comparing them reveals nothing of a key's own.
        self._keys = [
            (hashlib.sha256(key.get_secret_value().encode()).digest(), role, f"{role} key {number}")
            for role, keys in by_role.items()
            for number, key in enumerate(keys, 1)
        ]
        self._insecure = settings.insecure
        self._is_ours = lru_cache(maxsize=64)(self._names_this_machine)
        self._allowed_hosts = {"localhost", *(host.lower() for host in settings.allowed_hosts)}

    def require(self, request: Request, role: Role) -> str:
        """A name for the caller that is safe to log."""
        if not self._keys:
            self._refuse_other_sites(request)
            return "anonymous"
        scheme, _, key = request.headers.get("authorization", "").partition(" ")
        digest = hashlib.sha256(key.strip().encode("latin-1")).digest()
        held = {kind: name for known, kind, name in self._keys if hmac.compare_digest(known, digest)}
        if scheme.lower() != "bearer" or not held:
            detail = "send a valid key as `Authorization: Bearer <key>`"
            raise Problem(401, detail, headers={"WWW-Authenticate": "Bearer"})
        name = held.get(role) or held.get("admin")
        if name is None:
            raise Problem(403, f"this needs one of MIREC_{role.upper()}_KEYS")
        return name

    def _refuse_other_sites(self, request: Request) -> None:
        host, origin = request.headers.get("host", "localhost").lower(), request.headers.get("origin")
        if origin is not None and origin.lower().partition("://")[2] != host:
            raise Problem(403, "the Origin is another site; a server with no keys accepts only its own page")
        # A site can point its own name at this machine, and then its Origin matches. Browsers send an
        # Origin with every change, so an insecure server need not know the names that programs call it by.
        if (origin is not None or not self._insecure) and not self._is_ours(host):
            raise Problem(403, "the Host is not this machine; set keys, or add the name to allowed_hosts")

    def _names_this_machine(self, host: str) -> bool:
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if name in self._allowed_hosts:
                return True
            return ipaddress.ip_address(name).is_loopback or self._insecure
        except ValueError:
            return False


async def may_read(request: Request) -> str:
    return _access_of(request).require(request, "viewer")


async def may_serve(request: Request) -> str:
    return _access_of(request).require(request, "api")


async def may_administer(request: Request) -> str:
    return _access_of(request).require(request, "admin")


def _access_of(request: Request) -> Access:
    access: Access = request.app.state.access
    return access
