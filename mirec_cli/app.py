"""The Typer application that gathers every command, and the one-line reporting of mistakes."""

import importlib
import io
import pkgutil
import sys
from typing import Annotated

import typer

import mirec
from mirec.errors import MirecError
from mirec_cli import commands
from mirec_cli.processes.supervisor import ChildFailedError

# The pip extra that installs each optional module.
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


def run_command() -> None:
    """Run a command. A user's mistake is reported as one line, with a non-zero exit status."""
    # Channel names may be any text, which the output's encoding may not cover.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.exit(app(prog_name="mirec", standalone_mode=False))
    except typer.TyperException as error:
        message = error.format_message()
        is_help = message.startswith("Usage:")
        print(message if is_help else _one_line(f"{message.rstrip('.')}; see --help"), file=sys.stderr)
        sys.exit(error.exit_code)
    except ChildFailedError as error:
        sys.exit(1 if error.is_explained else _one_line(error))
    except (MirecError, OSError) as error:
        sys.exit(_one_line(error))
    except ModuleNotFoundError as error:
        extra = _EXTRA_OF_MODULE.get((error.name or "").partition(".")[0])
        if extra is None:
            raise
        sys.exit(f"mirec: this command needs {error.name}: in mirec's folder, run pip install '.[{extra}]'")


def _one_line(cause: object) -> str:
    from mirec_cli.output.tables import printable

    return "mirec: " + printable(" ".join(str(cause).splitlines()))
