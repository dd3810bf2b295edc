"""`mirec simulate`."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def simulate(
    write_logs: Annotated[Path, typer.Option(help="Write simulated logs to train on to this folder.")],
    pages: Annotated[int, typer.Option(min=1, help="Pages in those logs.")] = 40_000,
    seed: Annotated[int, typer.Option(min=0, help="Seed of the visits.")] = 0,
) -> None:
    """Compare allocation methods with the hindsight optimum, in simulated time."""
    from mirec.logs.writing import write_pages
    from simulator.logs import simulated_pages
    from simulator.world import World

    write_pages(write_logs, simulated_pages(World(), pages, seed=seed))
