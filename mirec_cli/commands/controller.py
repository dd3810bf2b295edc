"""`mirec controller`: runs the Exposure Controller."""

from typing import Annotated

import typer

from mirec_cli.options import Config

app = typer.Typer()


@app.command()
def controller(
    config: Config,
    probe_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Answer /healthz and /readyz on this port.")
    ] = None,
) -> None:
    """Run the Exposure Controller. It counts exposures and publishes prices. Several may run at once."""
    from exposure_controller.main import run_controller
    from mirec.settings import load_settings
    from mirec.structured_log import start_logging
    from mirec_cli.preflight import checked_start

    settings = load_settings(config)
    start_logging(settings.log_level)
    with checked_start(settings, "controller"):
        run_controller(settings, probe_port=probe_port)
