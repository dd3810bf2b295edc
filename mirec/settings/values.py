"""The value types and the base class that the settings tables share."""

import re
from pathlib import Path
from typing import Annotated
from urllib.parse import quote
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
)

from mirec.errors import SettingsError

DAY_SECONDS = 86400
UNIT_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": DAY_SECONDS}
_DURATION = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(ms|s|m|h|d)?\s*")


def duration_seconds(text: str) -> float:
    """Convert text such as "30s" or "1d" to seconds. A number with no unit is seconds."""
    match = _DURATION.fullmatch(text)
    if match is None:
        raise ValueError('expected a duration such as "500ms", "30s", "15m", "1h" or "1d"')
    return float(match[1]) * UNIT_SECONDS[match[2] or "s"]


def parse_duration(value: object) -> object:
    """Convert text to seconds, and leave any other value for pydantic to check."""
    return duration_seconds(value) if isinstance(value, str) else value


def time_zone(name: str) -> ZoneInfo:
    """Look up a time zone by its IANA name, or raise ValueError."""
    try:
        return ZoneInfo("UTC" if name.upper() == "UTC" else name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'unknown time zone {name!r}; use a name such as "Europe/Berlin"') from None


def folder_name(feed: str) -> str:
    """A feed's name, escaped so that it is one visible folder."""
    name = "".join(char if char.isalnum() or char in "-_. " else quote(char, safe="") for char in feed)
    return "%2E" + name[1:] if name.startswith(".") else name


def _resolve_path(path: Path, info: ValidationInfo) -> Path:
    """Make a path absolute, taking a relative one from the settings file's folder."""
    folder: Path = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


Seconds = Annotated[float, BeforeValidator(parse_duration), Field(gt=0)]
# A number of bytes, or text such as "500MB" or "2GiB".
Bytes = Annotated[ByteSize, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Name = Annotated[str, Field(min_length=1, max_length=128)]
FilePath = Annotated[Path, AfterValidator(_resolve_path)]


class Section(BaseModel):
    """The base of every settings table. It is immutable, and rejects unknown keys, NaN and infinity."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)


def settings_error(error: ValidationError) -> SettingsError:
    """Convert pydantic's first error to one that names the key. It omits the value, which may be secret."""
    problem = error.errors(include_input=False)[0]
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "extra_forbidden":
        return SettingsError("unknown setting", field=key)
    return SettingsError(problem["msg"].removeprefix("Value error, "), field=key or None)
