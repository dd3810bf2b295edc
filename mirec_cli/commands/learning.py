"""`mirec train`, `export`, `evaluate` and `rollback`: the commands that make and check models."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer

from mirec.errors import InvalidInputError, MirecError
from mirec_cli.options import AsJson
from mirec_cli.output.tables import print_json, print_lines

if TYPE_CHECKING:
    from export.gated import Destination, Unjudged
    from models.training.run import Trained

app = typer.Typer()

Logs = Annotated[Path, typer.Argument(metavar="LOGS", help="A folder of imported or archived logs.")]
Bundle = Annotated[Path, typer.Argument(metavar="BUNDLE", help="The folder that holds the model.")]
Out = Annotated[Path, typer.Option("--out", metavar="BUNDLE", help="The folder to write the model to.")]
_TIME = "a date or time, in UTC unless it has an offset, or a duration before now such as 28d"
Since = Annotated[
    str | None, typer.Option(metavar="TIME", help=f"Read only pages from this time on: {_TIME}.")
]
Until = Annotated[str | None, typer.Option(metavar="TIME", help="Read only pages before this time.")]
Weights = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="Settings in which a feed or arm uses BUNDLE. Its weighted actions are learned and judged. "
        "[default: $MIREC_CONFIG or mirec.toml, if there is one]",
    ),
]
Force = Annotated[bool, typer.Option("--force", help="Write the model even if the gate refuses it.")]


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
    config: Weights = None,
    since: Since = None,
    until: Until = None,
    force: Force = False,
    checkpoint: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="File in which training progress is saved. [default: BUNDLE.checkpoint]"
        ),
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue an interrupted run from its checkpoint.")
    ] = False,
    scheduled: Annotated[bool, typer.Option("--scheduled", hidden=True)] = False,
    as_json: AsJson = False,
) -> None:
    """Train the model (PCR and CAR) on logs, and put it in a bundle unless the gate refuses it."""
    from mirec.bundle.training_files import default_checkpoint
    from mirec_cli.training_inputs import pages_in, parse_overrides, parse_span, read_destination

    # Check the arguments first, because importing torch takes seconds.
    overrides = parse_overrides(field or [])
    span = parse_span(since, until)
    pages = pages_in(logs, span)
    destination = read_destination(out, config, is_scheduled=scheduled)
    checkpoint = checkpoint or default_checkpoint(out)

    from export.gated import record_early_refusal
    from mirec_cli.output.training import progress_bars
    from models.dataset.actions import ActionChoice
    from models.dataset.log_checks import BrokenLogsError, NoActionsError
    from models.training import run
    from models.training.checkpoint import TrainingSource, load_checkpoint
    from models.training.distributed import join_workers
    from models.training.loop import Recipe

    actions = ActionChoice(tuple(action or ()), tuple(destination.weights))
    start = (
        load_checkpoint(checkpoint)
        if resume
        else TrainingSource(pages, seed, overrides, span=span, actions=actions)
    )
    with join_workers() as worker, progress_bars(shown=worker.rank == 0) as bars:

        def refuse_early(reason: str, advice: str = ". To train anyway, add --force") -> NoReturn:
            if worker.rank == 0:
                record_early_refusal(out, reason, pages)
            raise MirecError(f"no model was written: {reason}{advice}") from None

        if destination.refusal and not force:
            refuse_early(destination.refusal)
        try:
            trained = run.train(
                logs,
                start,
                checkpoint,
                Recipe(seed=seed, max_epochs=epochs),
                worker=worker,
                bars=bars,
                refuse_broken=not force,
                current_fitted_ms=destination.current_fitted_ms,
            )
        except NoActionsError as error:
            refuse_early(str(error), advice="")
        except BrokenLogsError as error:
            refuse_early(str(error))
    if worker.rank == 0:
        _pass_gate(
            trained, destination, checkpoint, force=force, forced_by="--resume --force", as_json=as_json
        )


@app.command("export")
def export_checkpoint(
    checkpoint: Annotated[
        Path, typer.Argument(metavar="CHECKPOINT", help="A checkpoint from `mirec train`.")
    ],
    out: Out,
    logs: Annotated[
        Path | None,
        typer.Option(
            "--logs", metavar="LOGS", help="The logs that it was trained on. [default: where they were]"
        ),
    ] = None,
    config: Weights = None,
    force: Force = False,
    as_json: AsJson = False,
) -> None:
    """Put a checkpoint's best model in a bundle, unless the gate refuses it or lacks the logs to judge it."""
    from mirec.bundle.training_files import default_checkpoint
    from mirec_cli.training_inputs import read_destination

    destination = read_destination(out, config)

    from export.gated import Unjudged
    from mirec_cli.output.training import progress_bars
    from models.training import run
    from models.training.checkpoint import load_checkpoint
    from models.training.distributed import TrainingWorker
    from models.training.loop import Recipe

    loaded = load_checkpoint(checkpoint)
    model: run.Trained | Unjudged = Unjudged(loaded, "name the logs that it was trained on with --logs")
    if folder := logs or loaded.source.logs:
        try:
            with progress_bars(shown=sys.stderr.isatty()) as bars:
                model = run.train(
                    Path(folder),
                    loaded,
                    default_checkpoint(out),
                    Recipe(max_epochs=0),
                    worker=TrainingWorker(),
                    bars=bars,
                    is_export=True,
                    refuse_broken=False,
                    current_fitted_ms=destination.current_fitted_ms,
                )
        except OSError as error:
            model = Unjudged(loaded, str(error))
        except InvalidInputError as error:
            model = Unjudged(loaded, f"{error}; name the logs that it was trained on with --logs")
    _pass_gate(model, destination, checkpoint, force=force, forced_by="--force", as_json=as_json)


def _pass_gate(
    model: "Trained | Unjudged",
    destination: "Destination",
    checkpoint: Path,
    *,
    force: bool,
    forced_by: str,
    as_json: bool,
) -> None:
    from export.gated import export_through_gate
    from mirec_cli.output.training import print_trained

    result = export_through_gate(model, destination, force=force)
    print_trained(result, model.checkpoint.description, destination.path, checkpoint, as_json=as_json)
    if result.run.outcome == "refused":
        raise MirecError(f"no model was written: {result.run.reason}. To write it anyway, add {forced_by}")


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
    unpin: Annotated[
        bool, typer.Option("--unpin", help="Keep the current model, and let retraining replace it again.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Switch a bundle back to its previous model, and pause its retraining. Running it again undoes both."""
    from mirec.bundle import folder

    if unpin and to:
        raise InvalidInputError("switches no model, so it does not go with --to", field="--unpin")
    model = folder.unpin(bundle) if unpin else folder.roll_back(bundle, to)
    if as_json:
        print_json({"model": model})
        return
    lines = [f"{bundle} holds model {model}{'' if unpin else ' again'}"]
    if folder.read_state(bundle).rolled_back:
        lines.append(f"It is pinned, and retraining waits, until: mirec rollback {bundle} --unpin")
    print_lines(lines)
