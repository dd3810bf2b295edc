"""`mirec experiment`: shows an experiment's report, and changes it live."""

from typing import Annotated

import typer

from mirec.errors import MirecError
from mirec.wire.address import DEFAULT_URL
from mirec_cli.options import AsJson, Key, Url

app = typer.Typer()


@app.command()
def experiment(
    name: Annotated[
        str | None, typer.Argument(help="The experiment, which may have ended. [default: the running one]")
    ] = None,
    url: Url = DEFAULT_URL,
    feed: Annotated[str | None, typer.Option(help="Its feed, if that is in doubt.")] = None,
    key: Key = None,
    coverage: Annotated[
        float | None, typer.Option(min=0, max=1, help="First enrol this fraction of the users.")
    ] = None,
    stop: Annotated[
        bool | None,
        typer.Option(
            "--stop/--resume", help="First stop it, which gives its users the control, or resume it."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show each arm of an experiment, its lift over the control, and the verdict."""
    from mirec_cli.operator_client import operator_client
    from mirec_cli.output.experiment import print_experiment
    from mirec_cli.output.tables import print_json

    with operator_client(url, key) as client:
        feed, name = _choose({each.name: each.experiment for each in client.feeds()}, feed, name)
        if coverage is not None or stop is not None:
            client.change_experiment(feed, name, coverage=coverage, stopped=stop)
        report = client.experiment(feed, name)
    if as_json:
        print_json(report)
    else:
        print_experiment(feed, report)


def _choose(running: dict[str, str | None], feed: str | None, name: str | None) -> tuple[str, str]:
    """The feed and the experiment that are meant. running: each feed's experiment."""
    if feed is None:
        feeds = [each for each, experiment in running.items() if experiment and name in (None, experiment)]
        if not feeds and name is None:
            raise MirecError("no feed has an experiment; to see one that has ended, give its name")
        feed, *others = feeds or running
        if others:
            raise MirecError(f"choose one of {', '.join([feed, *others])} with --feed")
    if feed not in running:
        raise MirecError(f"unknown feed {feed!r}; the server has {', '.join(running)}")
    if (name := name or running[feed]) is None:
        raise MirecError(f"{feed} has no experiment; to see one that has ended, give its name")
    return feed, name
