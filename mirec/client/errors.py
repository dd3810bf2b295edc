"""How a call can fail."""

from mirec.errors import MirecError


class ApiError(MirecError):
    """The server refused the call, or failed at it. Sending the same again will not help."""

    def __init__(self, status: int, detail: str, field: str | None = None) -> None:
        super().__init__(status, detail, field)
        self.status, self.detail, self.field = status, detail, field

    def __str__(self) -> str:
        return f"the server answered {self.status}: {self.detail}"


class UnavailableError(MirecError):
    """The server is out of reach, overloaded or without Redis. `status` is None if it never answered."""

    def __init__(self, message: str, status: int | None = None, retry_after: float | None = None) -> None:
        super().__init__(message)
        self.status, self.retry_after = status, retry_after


class DeadlineError(UnavailableError):
    """No answer came in time. The server may still have done the work."""
