"""Loads the settings from a TOML file. `MIREC_*` variables override the file, and flags override both."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from mirec.errors import SettingsError
from mirec.settings.feeds import FeedSettings
from mirec.settings.root import ArchiveSettings, Limits, ServingSettings, Settings
from mirec.settings.values import settings_error

ENV_PREFIX = "MIREC_"
# MIREC_VERSION is ignored: deployments use it for the release to install, not the file's format version.
_KEYS_SET_BY_VARIABLES = Settings.model_fields.keys() - {"version"}
# The variables of the commands' own flags, which are no settings.
_FLAG_VARIABLES = {"MIREC_CONFIG", "MIREC_KEY", "MIREC_URL"}
# Kubernetes and Docker describe each service whose name starts with "mirec" in variables of these forms.
_SERVICE_LINK = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_")
_LINK_PROTOCOLS = ("tcp://", "udp://", "sctp://")
# A variable is taken for a misspelling if its first word is this similar to MIREC, by `difflib`, and its
# other words to a setting's name.
_PREFIX_SIMILARITY = 0.8
_KEY_SIMILARITY = 0.72


def load_settings(path: Path, *, environ: Mapping[str, str] = os.environ, **flags: object) -> Settings:
    """Load and validate the settings, or raise SettingsError. A flag that is None counts as not given."""
    values = _read_toml(path)
    for name, text in environ.items():
        if not text or name in _FLAG_VARIABLES:
            continue
        if _SERVICE_LINK.search(name) or (name.endswith("_PORT") and text.startswith(_LINK_PROTOCOLS)):
            continue
        key = name.removeprefix(ENV_PREFIX).lower()
        if name.startswith(ENV_PREFIX) and ("__" in key or key in _KEYS_SET_BY_VARIABLES):
            _apply_variable(values, name, text)
        elif meant := _variable_meant_by(name):
            raise SettingsError(f"unknown variable; did you mean {meant}? If not, unset it", field=name)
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
    try:
        # `detect_encoding` tells UTF-8 from the UTF-16 that PowerShell writes.
        text = raw.decode(json.detect_encoding(raw))
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SettingsError(f"{path}, line {line}: not UTF-8; save the file as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise SettingsError(f"{path} is not valid TOML: {error}") from None


def _variable_meant_by(name: str) -> str | None:
    """Return the setting's variable of which `name` is a misspelling. Other programs' variables give None."""
    prefix, *words = re.split(r"[\W_]+", name.upper())
    if difflib.SequenceMatcher(None, prefix, ENV_PREFIX[:-1]).ratio() < _PREFIX_SIMILARITY or not words:
        return None
    if words[0] in ("FEED", "FEEDS") and len(words) > 2:
        return "MIREC_FEEDS__<FEED>__<KEY>, with two underscores"
    # Each variable by its letters alone, and also by its last key alone, in case the table was left out.
    variables = {key: f"FEEDS__<FEED>__{key}" for key in FeedSettings.model_fields if "_" in key}
    for table, section in (("limits", Limits), ("serving", ServingSettings), ("archive", ArchiveSettings)):
        for key in section.model_fields:
            variables[table + key] = f"{table}__{key}"
            if "_" in key or key == "retention":
                variables[key] = f"{table}__{key}"
    variables |= {key: key for key in _KEYS_SET_BY_VARIABLES - {"limits", "serving", "archive", "feeds"}}
    by_letters = {key.replace("_", "").upper(): variable for key, variable in variables.items()}
    close = difflib.get_close_matches("".join(words), by_letters, 1, _KEY_SIMILARITY)
    return ENV_PREFIX + by_letters[close[0]].upper() if close else None


def _apply_variable(values: dict[str, Any], variable: str, text: str) -> None:
    """Apply a variable such as MIREC_FEEDS__HOME__PAGE_SIZE, matching the file's keys in any case."""
    *sections, key = variable.removeprefix(ENV_PREFIX).lower().split("__")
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
