"""`mirec replay`: logged pages against a running mirec."""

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
    logs: Annotated[Path, typer.Argument(metavar="LOGS", help="Imported or archived logs.")],
    feed: Annotated[str, typer.Option(metavar="NAME", help="The feed to send them to.")],
    url: Url = DEFAULT_URL,
    rate: Annotated[float, typer.Option(min=0.01, max=100_000, help="Pages a second.")] = 50,
    page_size: Annotated[int | None, typer.Option(min=1, help="Default: the feed's.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, help="Send only the first so many pages.")] = None,
    repeat: Annotated[int, typer.Option(min=1, help="Go through the pages this many times.")] = 1,
    key: Key = None,
    as_json: AsJson = False,
) -> None:
    """Load the logs' items and users, then send their pages and outcomes, stamped now.

    The events count as real exposures, so aim it at a feed that is not live.
    """
    from loadtest import replay as replaying
    from mirec_cli.output.tables import print_json

    report = replaying.replay(replaying.ReplayOptions(logs, url, key, feed, rate, page_size, limit, repeat))
    if as_json:
        print_json(report)
    else:
        _print(report)
    raise typer.Exit(1 if report.errors else 0)


def _print(report: "ReplayReport") -> None:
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
