"""Retries and reply handling, written without I/O so that the blocking and async clients share them.

A call is a generator, `Steps`. It yields each HTTP request to make, is sent back the response or the failure,
and returns the call's result. `mirec.client.transport` drives it.
"""

import random
import time
from collections.abc import Generator
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx
import msgspec

from mirec.client.errors import ApiError, UnavailableError
from mirec.client.replies import decode_reply

T = TypeVar("T")

_RETRYABLE_STATUSES = {408, 429, 502, 503, 504}
_MIN_BACKOFF_SECONDS = 0.05
_MAX_BACKOFF_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class HttpRequest:
    """A request for the transport to send after `delay_seconds`, allowing `timeout_seconds` for the reply."""

    method: str
    path: str
    body: bytes | None
    timeout_seconds: float
    delay_seconds: float = 0


@dataclass(frozen=True, slots=True)
class RawResponse:
    """An HTTP response whose body has been read but not decoded."""

    status: int
    headers: httpx.Headers
    body: bytes


Steps = Generator[HttpRequest, RawResponse | UnavailableError, T]


class _ProblemBody(msgspec.Struct):
    """The fields that the client uses from the server's error body, an RFC 9457 problem document."""

    detail: str
    field: str | None = None


def send_once(request: HttpRequest, reply_type: type[T]) -> Steps[T]:
    """Send a request and decode its reply. Raises ApiError or UnavailableError if it fails."""
    response = yield request
    if isinstance(response, UnavailableError):
        raise response
    if not httpx.codes.is_success(response.status):
        raise _response_error(response)
    try:
        return decode_reply(b"null" if response.status == 204 else response.body, reply_type)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ApiError(response.status, f"this is not a reply of mirec's ({error})") from None


def send_with_retries(request: HttpRequest, reply_type: type[T], *, seconds: float) -> Steps[T]:
    """Send a request, and retry it with exponential backoff while the server is unavailable.

    Every attempt sends the same bytes. The last error is raised once no further attempt fits in `seconds`.
    """
    deadline = time.monotonic() + seconds
    delay = 0.0
    backoff = _MIN_BACKOFF_SECONDS
    while True:
        timeout = min(request.timeout_seconds, seconds - delay)
        try:
            return (
                yield from send_once(
                    HttpRequest(request.method, request.path, request.body, timeout, delay), reply_type
                )
            )
        except UnavailableError as error:
            # Jitter keeps clients that failed together from retrying together.
            delay = (error.retry_after or 0) + backoff * random.uniform(0.5, 1)
            backoff = min(2 * backoff, _MAX_BACKOFF_SECONDS)
            seconds = deadline - time.monotonic()
            if delay + _MIN_BACKOFF_SECONDS >= seconds:
                raise


def _to_builtin(value: Any) -> object:
    # Scores and ids often come straight from NumPy.
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent as JSON")


encode = msgspec.json.Encoder(enc_hook=_to_builtin).encode


def _response_error(response: RawResponse) -> ApiError | UnavailableError:
    try:
        problem = msgspec.json.decode(response.body, type=_ProblemBody)
    except (msgspec.DecodeError, UnicodeDecodeError):
        # The body is not mirec's. It may be a proxy's error page.
        problem = _ProblemBody(httpx.codes.get_reason_phrase(response.status) or "no reason given")
    error = ApiError(response.status, problem.detail, problem.field)
    if response.status in _RETRYABLE_STATUSES:
        return UnavailableError(str(error), response.status, _retry_after(response.headers))
    return error


def _retry_after(headers: httpx.Headers) -> float | None:
    """The seconds to wait according to the Retry-After header, which holds either seconds or a date."""
    text = headers.get("retry-after", "")
    if text.isdecimal():
        return float(text)
    try:
        return max(0, parsedate_to_datetime(text).timestamp() - time.time())
    except ValueError:
        return None
