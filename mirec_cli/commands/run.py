"""`mirec demo`, `up` and `serve`: the commands that serve pages."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from mirec_cli.options import Config

app = typer.Typer()

Host = Annotated[str | None, typer.Option(help="Address to listen on; default 127.0.0.1.")]
Port = Annotated[int | None, typer.Option(help="Port to listen on; default 8000.")]
Workers = Annotated[
    int | None, typer.Option(help="Number of ranker processes, at most one for each core; default 1.")
]
DataDir = Annotated[Path | None, typer.Option(help="Folder for the embedded Valkey and the logs.")]
Insecure = Annotated[
    bool,
    typer.Option("--insecure", help="With no keys, allow listening beyond loopback, and proxied requests."),
]


@app.command()
def demo(
    port: Port = None,
    data_dir: Annotated[
        Path | None, typer.Option(help="Folder for the demo's state; default: a temporary folder.")
    ] = None,
    traffic: Annotated[bool, typer.Option(help="Send traffic from simulated users.")] = True,
    experiment: Annotated[
        bool, typer.Option("--experiment", help="Run an A/B test of fixed slots against mirec.")
    ] = False,
) -> None:
    """Run a complete demo. It has a packaged model, a catalogue and simulated users."""
    from mirec_cli.demo.run import run_demo

    run_demo(port=port, data_dir=data_dir, traffic=traffic, experiment=experiment)


@app.command()
def up(
    config: Config,
    host: Host = None,
    port: Port = None,
    workers: Workers = None,
    data_dir: DataDir = None,
    insecure: Insecure = False,
) -> None:
    """Run all of mirec on this machine.

    Starts the rankers, the controller, the archiver and, unless redis_url is set, an embedded Valkey.
    If a feed has the retrain setting, it starts the retrainer too.
    """
    from mirec.settings import load_settings
    from mirec.structured_log import start_logging
    from mirec_cli.preflight import checked_start
    from mirec_cli.processes.checks import url_of
    from mirec_cli.processes.up import run_stack

    settings = load_settings(
        config, host=host, port=port, workers=workers, data_dir=data_dir, insecure=insecure or None
    )
    start_logging(settings.log_level)

    async def announce() -> None:
        print(f"mirec is up at {url_of(settings)}", flush=True)

    with checked_start(settings, "up"):
        asyncio.run(run_stack(config, settings, once_ready=announce))


@app.command()
def serve(
    config: Config, host: Host = None, port: Port = None, workers: Workers = None, insecure: Insecure = False
) -> None:
    """Run the rankers only."""
    from mirec.settings import load_settings
    from mirec.structured_log import start_logging
    from mirec_cli.preflight import checked_start
    from mirec_cli.processes.serve import run_rankers

    settings = load_settings(config, host=host, port=port, workers=workers, insecure=insecure or None)
    start_logging(settings.log_level)
    with checked_start(settings, "serve"):
        asyncio.run(run_rankers(settings))
