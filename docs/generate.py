"""Generates settings.md and commands.md from the code. `make docs` runs it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from mirec.settings import ChannelSettings, FeedSettings, GroupSettings, Limits, Settings
from mirec.settings.experiments import ArmSettings, ExperimentSettings
from mirec.settings.root import ArchiveSettings, ServingSettings
from mirec.settings.values import UNIT_SECONDS, parse_duration
from mirec_cli.app import app

SECTIONS: dict[str, tuple[str, type[BaseModel]]] = {
    "Top level": ("", Settings),
    "Feeds": ("feeds.NAME", FeedSettings),
    "Channels": ("feeds.NAME.channels.NAME", ChannelSettings),
    "Groups": ("feeds.NAME.groups.NAME", GroupSettings),
    "Experiments": ("feeds.NAME.experiments.NAME", ExperimentSettings),
    "Arms": ("feeds.NAME.experiments.NAME.arms.NAME", ArmSettings),
    "Limits": ("limits", Limits),
    "Serving": ("serving", ServingSettings),
    "Archive": ("archive", ArchiveSettings),
}

_SETTINGS_HEAD = """# Settings

One TOML file; `mirec init` writes a commented one. Paths are relative to the file. Durations are written as
`"500ms"`, `"30s"`, `"15m"`, `"1h"` or `"7d"`. An unknown key, impossible bounds or a setting that can
have no effect [stop start-up](deploy.md#what-is-checked) with the key's name.

`MIREC_*` variables override the file, and flags override both. Two underscores separate a table from its
key, as in `MIREC_FEEDS__HOME__PAGE_SIZE=20`. Settings are read at start; [bounds](operators-page.md) and
[models](training.md) also change live.
"""
_COMMANDS_HEAD = """# Commands

A mistake gets one line that names the cause, and a non-zero exit. `MIREC_CONFIG`, `MIREC_URL` and
`MIREC_KEY` stand in for `--config`, `--url` and `--key`.
"""


def commands(group: Any = None, prefix: str = "mirec") -> Iterator[tuple[str, Any]]:
    """Every command with its full name, subcommands included."""
    parent: Any = group or typer.main.get_command(app)
    for name, command in sorted(parent.commands.items()):
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix} {name}")
        else:
            yield f"{prefix} {name}", command


def settings_page() -> str:
    lines = [_SETTINGS_HEAD]
    for title, (table, section) in SECTIONS.items():
        lines += [
            f"## {title}\n",
            *([f"`[{table}]`\n"] if table else []),
            "| Key | Default | Meaning |\n|---|---|---|",
        ]
        fields = section.model_fields.items()
        lines += [
            _table_row(f"`{key}`", _default(field), field.description)
            for key, field in fields
            if field.description
        ]
        lines.append("")
    return "\n".join(lines)


def commands_page() -> str:
    lines = [_COMMANDS_HEAD]
    for name, command in commands():
        arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
        usage = " ".join([name, *(_spelling(parameter) for parameter in arguments)])
        lines += [
            f"## `{usage}`\n",
            " ".join(command.help.split()) + "\n",
            "| Option | Default | Meaning |\n|---|---|---|",
        ]
        for parameter in (each for each in command.params if not each.hidden):
            plain = isinstance(parameter.default, str | int | float | Path) and not isinstance(
                parameter.default, bool
            )
            default = "required" if parameter.required else f"`{parameter.default}`" if plain else ""
            lines.append(_table_row(f"`{_spelling(parameter)}`", default, parameter.help or ""))
        lines.append("")
    return "\n".join(lines)


def _table_row(*cells: str) -> str:
    """A Markdown table row. An unescaped `|` would end its cell, even inside backticks."""
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def _spelling(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return str(parameter.name).upper() + ("..." if parameter.nargs == -1 else "")
    return ", ".join([*parameter.opts, *parameter.secondary_opts])


def _default(field: FieldInfo) -> str:
    """A setting's default as it would be written in the TOML file."""
    value = field.default
    if field.is_required() or value is None or value in ((), {}):
        return ""
    if any(getattr(each, "func", None) is parse_duration for each in field.metadata):
        lengths = {unit: round(value / seconds, 6) for unit, seconds in reversed(UNIT_SECONDS.items())}
        unit = next(unit for unit, length in lengths.items() if length >= 1 and length.is_integer())
        return f'`"{lengths[unit]:g}{unit}"`'
    if isinstance(value, dict):
        return "`{" + ", ".join(f"{key} = {each}" for key, each in value.items()) + "}`"
    return f'`"{value}"`' if isinstance(value, str | Path) else f"`{str(value).lower()}`"


PAGES = {"settings.md": settings_page, "commands.md": commands_page}

if __name__ == "__main__":
    for file_name, page in PAGES.items():
        Path(__file__).with_name(file_name).write_text(page())
