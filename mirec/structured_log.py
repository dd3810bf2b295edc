"""Structured logging: one JSON object a line on standard error, so that users' text is always escaped."""

import json
import logging
from datetime import UTC, datetime

# The attributes of a log record that did not come from `extra`, and uvicorn's coloured copy of the message.
_STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class JsonLines(logging.Formatter):
    """Formats a log record as one line of JSON. Fields passed as `extra` become keys."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def start_logging(level: str) -> None:
    """Send all logs and warnings to standard error as JSON lines, and quieten the noisy libraries."""
    handler = logging.StreamHandler()
    handler.setFormatter(JsonLines())
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for library in ("uvicorn", "httpx", "redis"):
        logging.getLogger(library).setLevel(logging.WARNING)


class FailureLog:
    """Logs a recurring failure once when it starts and once when it ends, not at every retry."""

    def __init__(self, logger: logging.Logger, activity: str, **fields: object) -> None:
        self._logger = logger
        self._activity = activity
        self._fields = fields
        # True from a failure until the next success.
        self.active = False

    def failed(self, error: BaseException, *, traceback: bool = False) -> None:
        if not self.active:
            extra = {**self._fields, "error": f"{type(error).__name__}: {error}"}
            self._logger.warning(
                "%s failed", self._activity, extra=extra, exc_info=error if traceback else None
            )
        self.active = True

    def succeeded(self) -> None:
        if self.active:
            self._logger.info("%s works again", self._activity, extra=self._fields)
        self.active = False
