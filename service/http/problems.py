"""Turns every error into an RFC 9457 problem document. No other module builds error replies."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from mirec.errors import InvalidInputError, MirecError
from mirec.redis.connection import REDIS_ERRORS
from mirec.wire.decoding import MalformedJsonError

MEDIA_TYPE = "application/problem+json"

logger = logging.getLogger(__name__)


class ProblemDocument(msgspec.Struct, omit_defaults=True):
    """An error reply, as defined by RFC 9457. `field` is the path of the invalid part of the request."""

    type: str
    title: str
    status: int
    detail: str
    field: str | None = None


class Problem(Exception):
    """An error that carries the HTTP status, detail and headers of its reply."""

    def __init__(
        self, status: int, detail: str, field: str | None = None, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.field = field
        self.headers = dict(headers or {})


def install_error_handlers(app: FastAPI) -> None:
    """Make `app` answer every exception with a problem document."""
    expected = (Problem, MirecError, HTTPException, RequestValidationError)
    for error_type in (*expected, ClientDisconnect, *REDIS_ERRORS, Exception):
        app.add_exception_handler(error_type, problem_response)


async def problem_response(_: Request, error: Exception) -> Response:
    """Build the reply for an exception. An unexpected one is logged and gets a generic 500."""
    return reply_to(_as_problem(error))


def reply_to(problem: Problem) -> Response:
    if problem.status == HTTPStatus.SERVICE_UNAVAILABLE:
        problem.headers.setdefault("Retry-After", "1")
    document = ProblemDocument(
        "about:blank", HTTPStatus(problem.status).phrase, problem.status, problem.detail, problem.field
    )
    return Response(msgspec.json.encode(document), problem.status, problem.headers, MEDIA_TYPE)


def _as_problem(error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case MalformedJsonError():
            return Problem(400, str(error), error.field)
        case InvalidInputError():
            return Problem(422, str(error), error.field)
        case RequestValidationError():
            first = error.errors()[0]
            field = ".".join(map(str, first["loc"][1:]))
            return Problem(422, f"{field}: {first['msg']}", field)
        case HTTPException():
            return Problem(error.status_code, str(error.detail), headers=error.headers)
        case ClientDisconnect():
            return Problem(400, "the connection closed before the body ended")
        # For example, Redis holds data from a newer release, or the controller does not answer.
        case MirecError():
            return Problem(503, str(error))
        case _ if isinstance(error, REDIS_ERRORS):
            return Problem(
                503, f"Redis is unavailable ({type(error).__name__}); it is safe to send this again"
            )
        case _:
            logger.error("a request failed", exc_info=error)
            return Problem(500, "an unexpected fault; the server's log has the details")
