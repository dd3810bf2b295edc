"""One call as steps with no I/O of their own, so that the blocking and the async client share every rule."""

import random
import time
from collections.abc import Generator
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import httpx
import msgspec

from mirec.client.errors import ApiError, UnavailableError

T = TypeVar("T")

_PASSING_STATUSES = {408, 429, 502, 503, 504}
_FIRST_PAUSE_SECONDS = 0.05
_MAX_PAUSE_SECONDS = 2.0


@dataclass(frozen=True, slots=True)
class HttpRequest:
    """Wait `after` seconds, then send this and allow its reply `within` seconds."""

    method: str
    path: str
    body: bytes | None
    within: float
    after: float = 0


@dataclass(frozen=True, slots=True)
class RawResponse:
    status: int
    headers: httpx.Headers
    body: bytes


Steps = Generator[HttpRequest, RawResponse | UnavailableError, T]


class _ProblemBody(msgspec.Struct):
    detail: str
    field: str | None = None


def once(send: HttpRequest, reply_type: type[T]) -> Steps[T]:
    answer = yield send
    if isinstance(answer, UnavailableError):
        raise answer
    if not httpx.codes.is_success(answer.status):
        raise _refusal(answer)
    try:
        return msgspec.json.decode(answer.body, type=reply_type)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise ApiError(answer.status, f"this is not a reply of mirec's ({error})") from None


def persistently(send: HttpRequest, reply_type: type[T], *, seconds: float) -> Steps[T]:
    """Send the same bytes until they are taken, or no further try fits in `seconds`."""
    give_up_at = time.monotonic() + seconds
    pause, backoff = 0.0, _FIRST_PAUSE_SECONDS
    while True:
        within = min(send.within, seconds - pause)
        try:
            return (
                yield from once(HttpRequest(send.method, send.path, send.body, within, pause), reply_type)
            )
        except UnavailableError as error:
            # The random part keeps clients that failed together from returning together.
            pause = (error.retry_after or 0) + backoff * random.uniform(0.5, 1)
            backoff = min(2 * backoff, _MAX_PAUSE_SECONDS)
            seconds = give_up_at - time.monotonic()
            if pause + _FIRST_PAUSE_SECONDS >= seconds:
                raise


def _plain(value: Any) -> object:
    # Scores and ids often come straight from NumPy.
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be sent as JSON")


encode = msgspec.json.Encoder(enc_hook=_plain).encode


def _refusal(answer: RawResponse) -> ApiError | UnavailableError:
    try:
        problem = msgspec.json.decode(answer.body, type=_ProblemBody)
    except (msgspec.DecodeError, UnicodeDecodeError):
        # A proxy's error page.
        problem = _ProblemBody(httpx.codes.get_reason_phrase(answer.status) or "no reason given")
    error = ApiError(answer.status, problem.detail, problem.field)
    if answer.status in _PASSING_STATUSES:
        return UnavailableError(str(error), answer.status, _retry_after(answer.headers))
    return error


def _retry_after(headers: httpx.Headers) -> float | None:
    text = headers.get("retry-after", "")
    if text.isdecimal():
        return float(text)
    try:
        return max(0, parsedate_to_datetime(text).timestamp() - time.time())
    except ValueError:
        return None
