"""The errors that a user can act on. Any other exception is a bug in mirec, and keeps its traceback."""


class MirecError(Exception):
    """The base class of mirec's errors. The message is one line that names the cause."""


class InvalidInputError(MirecError):
    """A request or file holds something that mirec cannot accept. `field` is its path, if known."""

    def __init__(self, message: str, *, field: str | None = None) -> None:
        super().__init__(f"{field}: {message}" if field else message)
        self.reason = message
        self.field = field


class SettingsError(InvalidInputError):
    """A setting, or a live change to one, is unknown, invalid or infeasible."""


class NewerFormatError(MirecError):
    """Stored data was written by a later release, in a format that this one cannot read."""


def require_version(what: str, *, found: int, supported: int) -> None:
    """Raise NewerFormatError if the format version found is newer than the one supported."""
    if found > supported:
        raise NewerFormatError(
            f"{what} has format version {found}, but this mirec reads up to {supported}: upgrade mirec"
        )
