"""What `mirec train`, `export` and `evaluate` print."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import Progress

from mirec.bundle.description import ModelDescription
from mirec.bundle.runs import Comparison
from mirec.features.schema import Schema
from mirec.wire.times import iso
from mirec_cli.output.tables import print_json, print_lines, print_table, printable
from models.evaluation.metrics import Quality
from models.evaluation.report import Report

if TYPE_CHECKING:
    from export.gated import GatedExport

_KIND_WORDS = {"time": "a time, by its age at the request", "text": "text, by its words"}


def progress_bars(*, shown: bool) -> Progress:
    return Progress(console=Console(stderr=True), disable=not shown, refresh_per_second=2)


def warn(message: str) -> None:
    print(printable(f"Warning: {message}"), file=sys.stderr)


def print_trained(
    result: "GatedExport", description: ModelDescription, bundle: Path, checkpoint: Path, *, as_json: bool
) -> None:
    """Describe a model that was just trained or exported, and how it fared at the gate."""
    run = result.run
    if as_json:
        facts = {"model": run.model, "difference_from_torch": result.difference_from_torch}
        paths = {"bundle": str(bundle), "checkpoint": str(checkpoint)}
        gate = {"outcome": run.outcome, "reason": run.reason, "comparison": run.comparison}
        print_json({**facts, **paths, **_model_facts(description), **gate})
    else:
        _print_model(description, checkpoint, result.difference_from_torch)
        if run.comparison:
            _print_comparison(run.comparison)
    if run.outcome == "forced":
        warn(f"written only because of --force: {run.reason}")
    if run.outcome != "refused" and not as_json:
        print_lines([f"Wrote model {run.model} to {bundle}"])


def _model_facts(description: ModelDescription) -> dict[str, object]:
    schema = description.schema
    return {
        **description.training,
        "actions": schema.actions,
        "channels": schema.channels,
        "fields": _kinds(schema),
        "ignored_features": description.ignored_features,
        "ignored_actions": description.ignored_actions,
    }


def _kinds(schema: Schema) -> dict[str, str]:
    return {field.name: field.kind for field in (*schema.item_fields, *schema.viewer_fields)}


def _print_model(description: ModelDescription, checkpoint: Path, difference: float) -> None:
    schema = description.schema
    training = description.training
    actions = (f"{name} (with its value)" if name in schema.mean_values else name for name in schema.actions)
    channels = f"{len(schema.channels)} channel{'s' * (len(schema.channels) != 1)}"
    lines = [
        f"Learned from {training['pages']:,} pages in {channels}: {', '.join(actions)}",
        *(
            f"Read as {_KIND_WORDS.get(kind, f'a {kind}')}: {names}"
            for kind, names in _grouped(_kinds(schema))
        ),
        *(f"Ignored features ({why}): {names}" for why, names in _grouped(description.ignored_features)),
        *(f"Ignored actions ({why}): {names}" for why, names in _grouped(description.ignored_actions)),
        f"Validation loss {training['validation_loss']:.4f} at epoch {training['best_epoch']}",
        f"Checkpoint: {checkpoint}",
        f"Largest difference between the bundle and torch: {difference:.0e}",
    ]
    print_lines(lines)


def _grouped(labels: Mapping[str, str]) -> list[tuple[str, str]]:
    """Each distinct label, with the names that have it."""
    return [
        (label, ", ".join(name for name in labels if labels[name] == label))
        for label in sorted(set(labels.values()))
    ]


def _print_comparison(comparison: Comparison) -> None:
    measured = {"new model": comparison.new, "constant guess": comparison.constant}
    if comparison.callers:
        measured["callers' scores"] = comparison.callers
    if comparison.current:
        measured[f"current model {comparison.current_model}"] = comparison.current
    counts = f"{comparison.positives:,} of {comparison.rows:,} items seen have {comparison.action}"
    print_lines([f"On the latest {comparison.pages:,} pages, where {counts}:"])
    rows = [
        [name, _format_number(each.auc), _format_number(each.log_loss)] for name, each in measured.items()
    ]
    print_table(("", ">AUC", ">Log loss"), rows)
    if comparison.current_may_be_fitted:
        print_lines(["The current model may have been fitted on these pages, which would flatter it"])


def print_report(report: Report, description: ModelDescription, *, as_json: bool) -> None:
    if report.pages_in_training_time and description.fitted_ms:
        # The first whole second after the last page.
        later = iso(description.fitted_ms[1] // 1000 + 1)
        warn(
            f"{report.pages_in_training_time:,} of {report.pages:,} pages lie within the time that the "
            f"model was trained on, so these figures may flatter it; later pages start at --since {later}"
        )
    if as_json:
        print_json(report)
        return
    print_lines([f"Model {report.model} on {report.pages:,} pages, judged by {report.action}"])
    if report.frozen:
        print_lines([f"Bundle alone    {_headline(report.frozen)}", f"Learning live   {_headline(report)}"])
    else:
        print(_headline(report))
    rows = [_row(name, measured) for name, measured in report.actions.items()]
    rows += [_row(f"{name} value", measured) for name, measured in report.values.items()]
    rows += [_row("seen", report.seen)] if report.seen else []
    rows += [_row(f"{report.action} in {name}", measured) for name, measured in report.channels.items()]
    print_table(("", ">Rows", ">Observed", ">Predicted / observed", ">AUC", ">Log loss"), rows)


def _headline(report: Report) -> str:
    figures = {"AUC": report.auc, "log loss": report.log_loss, "NDCG@10": report.ndcg_at_10}
    return "   ".join(f"{name} {_format_number(number)}" for name, number in figures.items())


def _row(name: str, measured: Quality) -> list[str]:
    figures = map(_format_number, (measured.predicted_over_observed, measured.auc, measured.log_loss))
    return [name, f"{measured.rows:,}", f"{measured.observed:,.0f}", *figures]


def _format_number(number: float | None) -> str:
    return "-" if number is None else f"{number:.4f}"
