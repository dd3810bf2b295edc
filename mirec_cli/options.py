"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Option("--config", envvar="MIREC_CONFIG", help="The settings file.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")]
Url = Annotated[str, typer.Option("--url", envvar="MIREC_URL", help="Address of a running mirec.")]
Key = Annotated[
    str | None, typer.Option("--key", envvar="MIREC_KEY", help="Access key, if the server has any.")
]
