"""Takes the two busiest routes straight to their handlers, past FastAPI's middleware and routing."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress

from fastapi import FastAPI, Request, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from service.http.problems import answer_with_problem

_BUSY_PATH = re.compile(r"/v1/feeds/([^/]+)/(rank|events)")

# Takes the request and the name of its feed.
Handler = Callable[[Request, str], Awaitable[Response]]


def with_fast_path(app: FastAPI, *, rank: Handler, events: Handler) -> ASGIApp:
    handlers = {"rank": rank, "events": events}

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        busy = _BUSY_PATH.fullmatch(scope["path"]) if scope["method"] == "POST" else None
        if busy is None:
            # Starlette raises again what `answer_with_problem` has already answered and logged.
            with suppress(Exception):
                await app(scope, receive, send)
            return None
        scope["app"] = app
        request = Request(scope, receive)
        try:
            response = await handlers[busy[2]](request, busy[1])
        except Exception as error:
            response = await answer_with_problem(request, error)
        return await response(scope, receive, send)

    return dispatch
