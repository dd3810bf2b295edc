"""Lets pages of the allowed origins call the events route, and no other."""

import re

from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp, Receive, Scope, Send

from mirec.settings import Settings

_EVENTS_PATH = re.compile(r"/v1/feeds/[^/]+/events")
# How long a browser may remember a preflight's answer. Chromium allows no more.
_PREFLIGHT_SECONDS = 7200


def with_cors(app: ASGIApp, settings: Settings) -> ASGIApp:
    """Wrap `app` so that the events route answers preflights and sends CORS headers, if any origin may."""
    if not settings.allowed_origins:
        return app
    cors = CORSMiddleware(
        app,
        allow_origin_regex=settings.origin_pattern,
        allow_methods=["POST"],
        allow_headers=["*"],
        # `sendBeacon` always asks for credentials. mirec reads no cookies, so that grants nothing.
        allow_credentials=True,
        expose_headers=["Retry-After"],
        max_age=_PREFLIGHT_SECONDS,
    )

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        await (cors if _EVENTS_PATH.fullmatch(scope["path"]) else app)(scope, receive, send)

    return dispatch
