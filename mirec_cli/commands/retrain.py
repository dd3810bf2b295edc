"""`mirec retrain`: trains each feed that has the `retrain` setting on its own logs."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import typer

from mirec_cli.options import AsJson, Config

app = typer.Typer()


@app.command()
def retrain(
    config: Config,
    data_dir: Annotated[Path | None, typer.Option(help="The data folder that `mirec up` was given.")] = None,
    once: Annotated[
        bool, typer.Option("--once", help="Train the feeds that are due now, print what happened and exit.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Train feeds on their own logs, on a schedule and through the gate. `mirec up` runs this by itself."""
    # Like the training that it starts, this leaves the other cores to the rankers.
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    from mirec.errors import MirecError
    from mirec.settings import load_settings
    from mirec.structured_log import start_logging
    from mirec_cli.output.models import describe_retraining, describe_run
    from mirec_cli.output.tables import print_json, print_lines
    from mirec_cli.retraining.runner import retrain_once, retrain_until_stopped

    settings = load_settings(config, data_dir=data_dir)
    start_logging(settings.log_level)
    if not once:
        asyncio.run(retrain_until_stopped(config, settings))
        return
    results = asyncio.run(retrain_once(config, settings))
    problems = []
    for name, (status, run) in results.items():
        if run and run.reason:
            problems.append(f"{name}: {run.reason}")
        elif status and status.state == "blocked":
            problems.append(f"{name}: {status.detail}")
        if status and not as_json:
            outcome = f"{describe_run(run)}. " if run else ""
            print_lines([f"{name}: {outcome}{describe_retraining(status)}"])
    if as_json:
        print_json({"feeds": {name: result._asdict() for name, result in results.items()}})
    if problems:
        raise MirecError("; ".join(problems))
