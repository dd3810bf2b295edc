"""The errors a user can act on. Anything else is a fault of ours and keeps its traceback."""


class MirecError(Exception):
    """Carries one line that names the cause."""


class InvalidInputError(MirecError):
    """A request or file holds something we cannot accept. `field` says where."""

    def __init__(self, message: str, *, field: str | None = None) -> None:
        super().__init__(f"{field}: {message}" if field else message)
        self.field = field


class SettingsError(InvalidInputError):
    """The settings, or a live change to them, are unknown or impossible."""


class NewerFormatError(MirecError):
    """Something stored was written by a later release."""


def require_version(what: str, *, found: int, supported: int) -> None:
    if found > supported:
        raise NewerFormatError(
            f"{what} has format version {found}, but this mirec reads up to {supported}: upgrade mirec"
        )
