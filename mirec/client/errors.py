"""The errors that the client's calls raise."""

from mirec.errors import MirecError


class ApiError(MirecError):
    """The server rejected the call or failed to handle it. Sending the same request again will not help.

    `status` is the HTTP status, `detail` the explanation, and `field` the path of the bad field, if any.
    """

    def __init__(self, status: int, detail: str, field: str | None = None) -> None:
        super().__init__(status, detail, field)
        self.status = status
        self.detail = detail
        self.field = field

    def __str__(self) -> str:
        return f"the server answered {self.status}: {self.detail}"


class UnavailableError(MirecError):
    """The server is unreachable, is overloaded or cannot reach Redis. A later attempt may succeed.

    `status` is the HTTP status, or None if the server never answered. `retry_after` is the seconds that it
    asked the caller to wait, or None.
    """

    def __init__(self, message: str, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after


class DeadlineError(UnavailableError):
    """No reply came before the deadline. The server may still have done the work."""
