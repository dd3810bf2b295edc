"""`mirec train`, `export`, `evaluate` and `rollback`: the commands that make and check models."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast, get_args

import typer

from mirec.errors import InvalidInputError
from mirec_cli.options import AsJson
from mirec_cli.output.tables import print_json, print_lines

if TYPE_CHECKING:
    from models.dataset.fields import Override
    from models.training.checkpoint import Checkpoint

app = typer.Typer()

Logs = Annotated[Path, typer.Argument(metavar="LOGS", help="A folder of imported or archived logs.")]
Bundle = Annotated[Path, typer.Argument(metavar="BUNDLE", help="The folder that holds the model.")]
Out = Annotated[Path, typer.Option("--out", metavar="BUNDLE", help="The folder to write the model to.")]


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
            help="Override a feature's inferred kind: number, category, list or ignore. May be repeated.",
        ),
    ] = None,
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
    """Train the model (PCR and CAR) on logs. The result is a bundle that rankers can load."""
    from mirec.bundle.folder import require_writable
    from mirec.logs.folder import find_logs

    # Check the arguments first, because importing torch takes seconds.
    overrides = _parse_overrides(field or [])
    find_logs(logs)
    require_writable(out)
    checkpoint = checkpoint or Path(f"{out.resolve()}.checkpoint")

    import export.bundle  # noqa: F401 (report a missing onnx before training rather than after)
    from mirec_cli.output.training import progress_bars
    from models.training import run
    from models.training.distributed import join_workers
    from models.training.loop import Recipe

    with join_workers() as worker, progress_bars(shown=worker.rank == 0) as bars:
        recipe = Recipe(seed=seed, max_epochs=epochs)
        trained = run.train(
            logs, checkpoint, recipe, overrides=overrides, resume=resume, worker=worker, bars=bars
        )
    if worker.rank == 0:
        _export(trained, checkpoint, out, as_json=as_json)


@app.command("export")
def export_checkpoint(
    checkpoint: Annotated[
        Path, typer.Argument(metavar="CHECKPOINT", help="A checkpoint from `mirec train`.")
    ],
    out: Out,
    as_json: AsJson = False,
) -> None:
    """Write a checkpoint's best model as a bundle. Its scores are first checked against the torch model's."""
    from models.training.checkpoint import load_checkpoint

    _export(load_checkpoint(checkpoint), checkpoint, out, as_json=as_json)


@app.command()
def evaluate(
    bundle: Bundle,
    logs: Logs,
    action: Annotated[
        str | None, typer.Option(help="The action that the headline figures are about. [default: click]")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Measure a model on logs. Reports AUC, log loss, NDCG and calibration, using the rankers' code."""
    from mirec.bundle import load_bundle
    from mirec.logs.reading import count_pages, read_pages
    from mirec_cli.output.training import print_report, progress_bars
    from models.evaluation import report

    loaded = load_bundle(bundle)
    action = report.main_action(loaded, action)
    with progress_bars(shown=sys.stderr.isatty()) as bars:
        pages = bars.track(read_pages(logs), count_pages(logs), description="Scoring the logs")
        measured = report.evaluate(loaded, pages, action)
    if as_json:
        print_json(measured)
    else:
        print_report(measured)


@app.command()
def rollback(bundle: Bundle, as_json: AsJson = False) -> None:
    """Switch a bundle back to its previous model. Running it again undoes the switch."""
    from mirec.bundle.folder import roll_back

    model = roll_back(bundle)
    if as_json:
        print_json({"model": model})
    else:
        print_lines([f"{bundle} holds model {model} again"])


def _export(trained: "Checkpoint", checkpoint: Path, out: Path, *, as_json: bool) -> None:
    from export.bundle import export_bundle
    from mirec_cli.output.training import print_model

    exported = export_bundle(trained, out)
    facts = {**exported._asdict(), "bundle": str(out), "checkpoint": str(checkpoint)}
    print_model(facts, trained.description, as_json=as_json)


def _parse_overrides(pairs: list[str]) -> "dict[str, Override]":
    from mirec.features.schema import Kind

    overrides = {}
    kinds = (*get_args(Kind), "ignore")
    for pair in pairs:
        name, _, kind = pair.rpartition("=")
        if not name or kind not in kinds:
            raise InvalidInputError(
                f"write NAME=KIND, where KIND is one of {', '.join(kinds)}", field="--field"
            )
        overrides[name] = cast("Override", kind)
    return overrides
