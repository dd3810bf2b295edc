"""Takes the two busiest routes straight to their handlers, past FastAPI's middleware and routing."""

import re
from contextlib import suppress

from fastapi import FastAPI, Request
from starlette.types import ASGIApp, Receive, Scope, Send

from service.problems import answer_with_problem
from service.routes.events import report_events
from service.routes.rank import rank_page

_BUSY_PATH = re.compile(r"/v1/feeds/([^/]+)/(rank|events)")
_HANDLERS = {"rank": rank_page, "events": report_events}


def with_shortcut(app: FastAPI) -> ASGIApp:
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
            response = await _HANDLERS[busy[2]](request, busy[1])
        except Exception as error:
            response = await answer_with_problem(request, error)
        return await response(scope, receive, send)

    return dispatch
