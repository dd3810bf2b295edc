"""`mirec archive`: writes served pages and their events to training logs."""

import asyncio
import os
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from mirec_cli.options import AsJson, Config

app = typer.Typer()


@app.command()
def archive(
    config: Config,
    data_dir: Annotated[Path | None, typer.Option(help="The data folder that `mirec up` was given.")] = None,
    once: Annotated[
        bool, typer.Option("--once", help="Archive what Redis holds now, print the totals and exit.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Write served pages and their events to training logs, and take erased users out of logs and models."""
    # One thread is enough for small batches, and leaves the other cores to the rankers.
    os.environ.setdefault("POLARS_MAX_THREADS", "1")
    from ingest.archiver.archive import feed_folder
    from ingest.archiver.runner import archive_once, archive_until_stopped
    from mirec.settings import load_settings
    from mirec.structured_log import start_logging
    from mirec_cli.erasing.runner import erase_from_models, erase_from_models_forever
    from mirec_cli.output.tables import print_json

    settings = load_settings(config, data_dir=data_dir)
    start_logging(settings.log_level)

    async def until_stopped() -> None:
        erasing = asyncio.create_task(erase_from_models_forever(settings))
        await archive_until_stopped(settings)
        erasing.cancel()

    if not once:
        asyncio.run(until_stopped())
        return
    feeds = {
        name: {"logs": str(feed_folder(settings, name)), **msgspec.structs.asdict(totals)}
        for name, totals in asyncio.run(archive_once(settings)).items()
    }
    if as_json:
        print_json({"feeds": feeds})
    else:
        for counts in feeds.values():
            print(counts.pop("logs"))
            for name, count in counts.items():
                print(f"  {name.replace('_', ' '):<20}{count:>14,}")
    asyncio.run(erase_from_models(settings))
