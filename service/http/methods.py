"""HTTP's rules for methods, for every route: HEAD works wherever GET does, and a 405 lists what does work."""

from http import HTTPMethod, HTTPStatus

from fastapi import FastAPI, Request, Response
from starlette.routing import Match
from starlette.types import ASGIApp, Receive, Scope, Send

from service.http.problems import Problem, problem_response


def install_method_handling(app: FastAPI) -> None:
    app.add_middleware(_head_as_get)
    app.add_exception_handler(HTTPStatus.METHOD_NOT_ALLOWED, _method_not_allowed)


def _head_as_get(app: ASGIApp) -> ASGIApp:
    """Route HEAD as GET. The server still sees HEAD in its own scope, and leaves the body out."""

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        await app({**scope, "method": "GET"} if scope["method"] == "HEAD" else scope, receive, send)

    return dispatch


async def _method_not_allowed(request: Request, _: Exception) -> Response:
    """Reply with the methods of all the path's routes. FastAPI would name only the first route's."""
    allowed = {method.value for method in HTTPMethod if _has_route(request, method)}
    if "GET" in allowed:
        allowed.add("HEAD")
    status = HTTPStatus.METHOD_NOT_ALLOWED
    problem = Problem(status, status.phrase, headers={"Allow": ", ".join(sorted(allowed))})
    return await problem_response(request, problem)


def _has_route(request: Request, method: str) -> bool:
    scope = {"type": "http", "method": method, "path": request.scope["path"], "headers": []}
    return any(route.matches(scope)[0] is Match.FULL for route in request.app.routes)
