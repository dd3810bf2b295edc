"""`mirec replay`: sends logged pages to a running mirec."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mirec.wire.address import DEFAULT_URL
from mirec_cli.options import AsJson, Key, Url

if TYPE_CHECKING:
    from loadtest.replay import ReplayReport

app = typer.Typer()


@app.command()
def replay(
    logs: Annotated[Path, typer.Argument(metavar="LOGS", help="A folder of imported or archived logs.")],
    feed: Annotated[str, typer.Option(metavar="NAME", help="The feed to send the pages to.")],
    url: Url = DEFAULT_URL,
    rate: Annotated[
        float, typer.Option(min=0.01, max=100_000, help="Rank requests to send each second.")
    ] = 50,
    page_size: Annotated[
        int | None, typer.Option(min=1, help="Items to ask for on each page; default: the feed's page size.")
    ] = None,
    limit: Annotated[
        int | None, typer.Option(min=1, help="Send only this many pages, from the start of the logs.")
    ] = None,
    repeat: Annotated[int, typer.Option(min=1, help="Send the pages this many times.")] = 1,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Send logged requests and events to a running mirec.

    Features travel in the requests, and no stored item, user or history changes. The pages are counted and
    logged as real ones, so aim it at a feed that is not live.
    """
    from loadtest import replay as replaying
    from mirec_cli.output.tables import print_json

    report = replaying.replay(replaying.ReplayOptions(logs, url, key, feed, rate, page_size, limit, repeat))
    if as_json:
        print_json(report)
    else:
        _print_report(report)
    raise typer.Exit(1 if report.errors else 0)


def _print_report(report: "ReplayReport") -> None:
    from mirec_cli.output.tables import print_lines, print_table

    rows = [(name, f"{count:,}", f"{report.shares[name]:.2%}") for name, count in report.exposures.items()]
    print_table(("channel", ">exposures", ">share"), rows)
    quality = "needs a logged click" if report.ndcg_at_10 is None else f"{report.ndcg_at_10:.4f}"
    lines = [
        f"{report.pages:,} pages at {report.rate:.1f} a second, {report.errors} errors",
        f"NDCG@10 {quality}, scored by {', '.join(model or 'the callers' for model in report.models)}",
        f"p50 {report.p50_ms:.1f} ms, p99 {report.p99_ms:.1f} ms, slowest {report.max_ms:.1f} ms; "
        f"{report.retries} retries",
        *(f"{count:,} logged {action} events were sent" for action, count in report.actions.items()),
        *(f"{count:,} pages were flagged {reason}" for reason, count in report.degraded.items()),
        *(f"FAILED {count:,} times: {cause}" for cause, count in report.error_causes.items()),
    ]
    print_lines(lines)
