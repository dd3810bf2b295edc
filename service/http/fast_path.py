"""A fast path for the two busiest routes, rank and events, that skips FastAPI's middleware and routing."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress

from fastapi import FastAPI, Request, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from service.http.problems import problem_response

_FAST_PATH = re.compile(r"/v1/feeds/([^/]+)/(rank|events)")

# A route function, which takes the request and the feed's name.
Handler = Callable[[Request, str], Awaitable[Response]]


def with_fast_path(app: FastAPI, *, rank: Handler, events: Handler) -> ASGIApp:
    """Wrap `app` so that POSTs to the rank and events routes go straight to their handlers."""
    handlers = {"rank": rank, "events": events}

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        match = _FAST_PATH.fullmatch(scope["path"]) if scope["method"] == "POST" else None
        if match is None:
            # Starlette re-raises unexpected errors after `problem_response` has logged and answered them.
            with suppress(Exception):
                await app(scope, receive, send)
            return None
        scope["app"] = app
        request = Request(scope, receive)
        try:
            response = await handlers[match[2]](request, match[1])
        except Exception as error:
            response = await problem_response(request, error)
        return await response(scope, receive, send)

    return dispatch
