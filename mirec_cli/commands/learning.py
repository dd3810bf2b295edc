"""`mirec train`, `export`, `evaluate` and `rollback`: the commands that make and check models."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from mirec.errors import MirecError
from mirec_cli.options import AsJson
from mirec_cli.output.tables import print_json, print_lines

app = typer.Typer()

Logs = Annotated[Path, typer.Argument(metavar="LOGS", help="A folder of imported or archived logs.")]
Bundle = Annotated[Path, typer.Argument(metavar="BUNDLE", help="The folder that holds the model.")]
Out = Annotated[Path, typer.Option("--out", metavar="BUNDLE", help="The folder to write the model to.")]
_TIME = "a date or time, in UTC unless it has an offset, or a duration before now such as 28d"
Since = Annotated[
    str | None, typer.Option(metavar="TIME", help=f"Read only pages from this time on: {_TIME}.")
]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Read only pages before this time.")]


@app.command()
def train(
    logs: Logs,
    out: Out,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32, help="Random seed. The same seed and logs give the same model.")
    ] = 0,
    epochs: Annotated[int, typer.Option(min=1, help="Maximum number of passes over the logs.")] = 12,
    field: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=KIND",
            help="Override a feature's inferred kind: number, category, list, vector, time, text or ignore. "
            "May be repeated.",
        ),
    ] = None,
    action: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Learn this action. May be repeated. [default: the first 8]"),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Settings in which a feed or arm uses BUNDLE. Actions that it weights are always learned. "
            "[default: $MIREC_CONFIG or mirec.toml, if there is one]",
        ),
    ] = None,
    since: Since = None,
    until: Until = None,
    force: Annotated[
        bool, typer.Option("--force", help="Write the model even if the logs look broken or it is worse.")
    ] = False,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="File in which training progress is saved. [default: BUNDLE.checkpoint]"
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue an interrupted run from its checkpoint.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Train the model (PCR and CAR) on logs, and put it in a bundle unless the gate refuses it."""
    from mirec.bundle.folder import require_writable
    from mirec_cli.training_inputs import (
        current_model,
        feeds_using,
        pages_in,
        parse_overrides,
        parse_span,
    )

    # Check the arguments first, because importing torch takes seconds.
    overrides = parse_overrides(field or [])
    span = parse_span(since, until)
    pages = pages_in(logs, span)
    require_writable(out)
    named = tuple(action or ())
    feeds = feeds_using(out, config)
    weights = {name: weight for feed in feeds for name, weight in feed.weights.items() if weight}
    checkpoint = checkpoint or Path(f"{out.resolve()}.checkpoint")

    from export.gated import export_through_gate, record_broken_logs
    from mirec_cli.output.training import print_trained, progress_bars
    from models.dataset.actions import ActionChoice
    from models.dataset.log_checks import BrokenLogsError, NoActionsError
    from models.training import run
    from models.training.checkpoint import Source
    from models.training.distributed import join_workers
    from models.training.loop import Recipe

    current = current_model(out)
    with join_workers() as worker, progress_bars(shown=worker.rank == 0) as bars:
        try:
            trained = run.train(
                logs,
                Source(pages, seed, overrides, span=span, actions=ActionChoice(named, tuple(weights))),
                checkpoint,
                Recipe(seed=seed, max_epochs=epochs),
                resume=resume,
                worker=worker,
                bars=bars,
                refuse_broken=not force,
                current_fitted_ms=current.description.fitted_ms if current else None,
            )
        except BrokenLogsError as error:
            if worker.rank == 0:
                record_broken_logs(out, str(error), pages)
            advice = "" if isinstance(error, NoActionsError) else ". To train anyway, add --force"
            raise MirecError(f"no model was written: {error}{advice}") from None
    if worker.rank != 0:
        return
    weights = weights or dict.fromkeys(trained.checkpoint.source.actions.named or ["click"], 1.0)
    result = export_through_gate(
        trained, out, current, weights=weights, is_unattended=any(feed.retrain for feed in feeds), force=force
    )
    print_trained(result, trained.checkpoint.description, out, checkpoint, as_json=as_json)
    if result.run.outcome == "refused":
        raise MirecError(
            f"no model was written: {result.run.reason}. To write it anyway, add --resume --force"
        )


@app.command("export")
def export_checkpoint(
    checkpoint: Annotated[
        Path, typer.Argument(metavar="CHECKPOINT", help="A checkpoint from `mirec train`.")
    ],
    out: Out,
    as_json: AsJson = False,
) -> None:
    """Write a checkpoint's best model as a bundle, with no gate. Its scores must match the torch model's."""
    from export.bundle import export_bundle
    from mirec_cli.output.training import print_exported
    from models.training.checkpoint import load_checkpoint

    loaded = load_checkpoint(checkpoint)
    print_exported(export_bundle(loaded, out), loaded.description, out, checkpoint, as_json=as_json)


@app.command()
def evaluate(
    bundle: Bundle,
    logs: Logs,
    action: Annotated[
        str | None, typer.Option(help="The action that the headline figures are about. [default: click]")
    ] = None,
    since: Since = None,
    until: Until = None,
    live: Annotated[
        bool,
        typer.Option(
            "--live",
            help="Learn live from each page's outcomes a minute after it, and compare with not doing so.",
        ),
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Measure a model on logs. Reports AUC, log loss, NDCG and calibration, using the rankers' code."""
    from mirec.bundle import load_bundle
    from mirec.logs.reading import read_pages
    from mirec_cli.output.training import print_report, progress_bars
    from mirec_cli.training_inputs import pages_in, parse_span
    from models.evaluation import report

    span = parse_span(since, until)
    loaded = load_bundle(bundle)
    action = report.main_action(loaded, action)
    with progress_bars(shown=sys.stderr.isatty()) as bars:
        pages = bars.track(read_pages(logs, span), pages_in(logs, span), description="Scoring the logs")
        measured = report.evaluate(loaded, pages, action, live=live)
    print_report(measured, loaded.description, as_json=as_json)


@app.command()
def rollback(
    bundle: Bundle,
    to: Annotated[
        str | None, typer.Option(metavar="ID", help="Any of the last five models, by its id.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Switch a bundle back to its previous model. Running it again undoes the switch."""
    from mirec.bundle.folder import roll_back

    model = roll_back(bundle, to)
    if as_json:
        print_json({"model": model})
    else:
        print_lines([f"{bundle} holds model {model} again"])
