"""The `mirec` command."""

import importlib
import io
import pkgutil
import sys
from typing import Annotated

import typer

import mirec
from mirec.errors import MirecError
from mirec_cli import commands
from mirec_cli.supervisor import ChildFailedError

_EXTRA_OF_MODULE = dict.fromkeys(("torch", "onnx", "matplotlib"), "train") | {"locust": "loadtest"}

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
for module in pkgutil.iter_modules(commands.__path__, f"{commands.__name__}."):
    app.add_typer(importlib.import_module(module.name).app)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(mirec.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Blend many channels into one feed, each between its floor and cap."""


def main() -> None:
    # Channel names are any text, and a terminal or pipe may not be able to show it all.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mirec")
    except ChildFailedError as error:
        sys.exit(1 if error.is_explained else f"mirec: {error}")
    except (MirecError, OSError) as error:
        sys.exit("mirec: " + " ".join(str(error).splitlines()))
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        sys.exit(f"mirec: this command needs {error.name}: in mirec's folder, run pip install '.[{extra}]'")
