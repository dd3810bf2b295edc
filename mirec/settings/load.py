"""Loads the settings from a TOML file. `MIREC_*` variables override the file, and flags override both."""

import codecs
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mirec.errors import SettingsError
from mirec.settings.root import Settings
from mirec.settings.values import settings_error

ENV_PREFIX = "MIREC_"
# MIREC_VERSION is ignored: deployments use it for the release to install, not the file's format version.
_KEYS_SET_BY_VARIABLES = Settings.model_fields.keys() - {"version"}


def load_settings(path: Path, *, environ: Mapping[str, str] = os.environ, **flags: object) -> Settings:
    """Load and validate the settings, or raise SettingsError. A flag that is None counts as not given."""
    values = _read_toml(path)
    for name, text in environ.items():
        if name.startswith(ENV_PREFIX) and text:
            _apply_variable(values, name, text)
    for key, flag in flags.items():
        if flag is not None:
            # A path on the command line is relative to the shell, not to the file.
            values[key] = flag.absolute() if isinstance(flag, Path) else flag
    try:
        return Settings.model_validate(values, context={"folder": path.absolute().parent})
    except ValidationError as error:
        raise settings_error(error) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise SettingsError(f"cannot read {path}: {error.strerror}") from None
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if utf16 else "utf-8-sig")
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None


def _apply_variable(values: dict[str, Any], variable: str, text: str) -> None:
    """Apply a variable such as MIREC_FEEDS__HOME__PAGE_SIZE, matching the file's keys in any case."""
    *sections, key = variable.removeprefix(ENV_PREFIX).lower().split("__")
    # Other programs use the prefix too: Kubernetes sets MIREC_SERVICE_HOST, and MIREC_PORT to a tcp:// link.
    if not sections and (key not in _KEYS_SET_BY_VARIABLES or (key == "port" and "://" in text)):
        return
    table = values
    for section in sections:
        table = table.setdefault(_matching_key(table, section), {})
        if not isinstance(table, dict):
            raise SettingsError(f"{section} is not a table", field=variable)
    table[_matching_key(table, key)] = _list_or_text(variable, text)


def _matching_key(table: Mapping[str, object], lowered: str) -> str:
    """The table's own spelling of the lower-case key, or that key if the table does not have it."""
    return next((name for name in table if name.lower() == lowered), lowered)


def _list_or_text(variable: str, text: str) -> object:
    """Parse a value that starts with "[" as a TOML list. Leave any other as text for pydantic to convert."""
    if not text.startswith("["):
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        raise SettingsError("starts like a list but is not one", field=variable) from None
