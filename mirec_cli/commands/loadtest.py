"""`mirec loadtest`: measures a running mirec against the latency budget."""

from typing import TYPE_CHECKING, Annotated

import typer

from mirec.wire.address import DEFAULT_URL
from mirec_cli.options import AsJson, Key, Url

if TYPE_CHECKING:
    from loadtest.verdict import Verdict

app = typer.Typer()


@app.command()
def loadtest(
    url: Url = DEFAULT_URL,
    feed: Annotated[
        str | None, typer.Option(help="The feed to test; default: home, or else the server's first feed.")
    ] = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(help="A channel to send candidates for; default: all of the feed's. May be repeated."),
    ] = None,
    rate: Annotated[float, typer.Option(min=0.1, max=10_000, help="Rank requests to send each second.")] = 50,
    duration: Annotated[
        float, typer.Option(min=1, max=86_400, help="Seconds to measure for, after a 2 s warm-up.")
    ] = 20,
    candidates: Annotated[int, typer.Option(min=1, max=50_000, help="Candidates in each request.")] = 300,
    budget_ms: Annotated[
        float, typer.Option(min=0, help="The highest p99 latency that passes, in milliseconds.")
    ] = 20,
    key: Key = None,
    as_json: AsJson = False,
    even: Annotated[
        bool, typer.Option("--even", help="Space the requests evenly. By default they come at random.")
    ] = False,
    whole_path: Annotated[
        bool,
        typer.Option(
            "--whole-path",
            help="Have the pages counted and logged, and report made-up events. Use a feed that is not live.",
        ),
    ] = False,
) -> None:
    """Load-test a running mirec with locust. Fails on a slow p99, any error or too few requests.

    By default it sends shadow requests, which leave counts, logs and histories as they were.
    """
    from loadtest.plan import LoadPlan
    from loadtest.runner import find_feed, run_locust
    from mirec_cli.output.tables import print_json, print_lines

    name, channels = find_feed(url, key, feed)
    plan = LoadPlan(
        name,
        channel or channels,
        rate,
        duration,
        candidates=candidates,
        budget_ms=budget_ms,
        even=even,
        whole_path=whole_path,
    )
    verdict = run_locust(url, key, plan)
    if as_json:
        print_json(verdict)
    else:
        print_lines(_verdict_lines(verdict))
    raise typer.Exit(0 if verdict.passed else 1)


def _verdict_lines(verdict: "Verdict") -> list[str]:
    lines = [f"{verdict.requests} pages at {verdict.rate:.1f} a second, {verdict.errors} errors"]
    if verdict.requests:
        lines.append(
            f"p50 {verdict.p50_ms:.2f} ms, p99 {verdict.p99_ms:.2f} ms, slowest {verdict.max_ms:.2f} ms, "
            "each from when it was due"
        )
    if verdict.light_pages:
        lines.append(f"{verdict.light_pages} pages were scored lightly")
    lines += [f"{count} pages were flagged {reason}" for reason, count in verdict.degraded.items()]
    return lines + ([f"FAILED: {miss}" for miss in verdict.misses] or ["passed"])
