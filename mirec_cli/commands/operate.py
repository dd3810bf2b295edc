"""`mirec init`, `check` and `status`: the commands that set up and inspect a deployment."""

from pathlib import Path
from typing import Annotated

import typer

from mirec.wire.address import DEFAULT_URL
from mirec_cli.options import AsJson, Config, Key, Url

app = typer.Typer()

DEFAULT_CONFIG = Path("mirec.toml")


@app.command()
def init(
    path: Annotated[
        Path, typer.Argument(help="The file to write, or a folder to put it in.")
    ] = DEFAULT_CONFIG,
) -> None:
    """Write a commented settings file that is ready to run. An existing file is never overwritten."""
    import shlex

    from mirec_cli.starter import write_starter

    written = write_starter(path / DEFAULT_CONFIG if path.is_dir() or not path.suffix else path)
    print(
        f"Wrote {written}. Name your channels in it, then run: mirec up --config {shlex.quote(str(written))}"
    )


@app.command()
def check(config: Config = DEFAULT_CONFIG, as_json: AsJson = False) -> None:
    """Check the settings, the models and Redis as a start would. Changes nothing."""
    from mirec.errors import MirecError
    from mirec_cli.output.tables import print_json, print_table
    from mirec_cli.preflight import preflight

    findings = preflight(config)
    failed = [finding for finding in findings if finding.result == "failed"]
    columns = ("result", "check", "detail")
    rows = [(finding.result, finding.check, finding.detail) for finding in findings]
    if as_json:
        print_json({"ok": not failed, "checks": [dict(zip(columns, row, strict=True)) for row in rows]})
    else:
        print_table(columns, rows)
    if failed:
        raise MirecError("; ".join(finding.detail for finding in failed))


@app.command()
def status(
    url: Url = DEFAULT_URL,
    feed: Annotated[str | None, typer.Option(help="Show only this feed.")] = None,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Show each channel's current share, floor, cap and price, and each feed's model."""
    from mirec_cli.operator_client import operator_client
    from mirec_cli.output.experiment import print_verdict
    from mirec_cli.output.models import print_models
    from mirec_cli.output.status import print_completeness
    from mirec_cli.output.tables import print_json, print_lines

    with operator_client(url, key) as client:
        names = [feed] if feed else [summary.name for summary in client.feeds()]
        overviews = [client.overview(name) for name in names]
    if as_json:
        print_json({"feeds": [overview.status.completeness for overview in overviews]})
        return
    for number, overview in enumerate(overviews):
        if number:
            print()
        print_completeness(overview.status.completeness)
        print_models(overview)
        if overview.experiment:
            print_lines([f"Experiment {overview.experiment.name} is {overview.experiment.state}."])
            print_verdict(overview.experiment)
