"""What `mirec train`, `export` and `evaluate` print."""

from collections.abc import Mapping

from rich.console import Console
from rich.progress import Progress

from mirec.bundle.description import ModelDescription
from mirec_cli.output.tables import print_json, print_lines, print_table
from models.evaluation.metrics import Quality
from models.evaluation.report import Report


def progress_bars(*, shown: bool) -> Progress:
    return Progress(console=Console(stderr=True), disable=not shown, refresh_per_second=2)


def print_model(facts: Mapping[str, object], description: ModelDescription, *, as_json: bool) -> None:
    """Describe a model that was just exported. `facts` has its id, paths and parity check."""
    schema = description.schema
    training = description.training
    kinds = {field.name: field.kind for field in (*schema.item_fields, *schema.viewer_fields)}
    if as_json:
        learned = {"actions": schema.actions, "channels": schema.channels, "fields": kinds}
        print_json({**facts, **training, **learned})
        return
    actions = (f"{name} (with its value)" if name in schema.mean_values else name for name in schema.actions)
    lines = [
        f"Learned from {training['pages']:,} pages in {len(schema.channels)} channels: {', '.join(actions)}",
        *(
            f"Read as a {kind}: {', '.join(name for name in kinds if kinds[name] == kind)}"
            for kind in sorted(set(kinds.values()))
        ),
        f"Validation loss {training['validation_loss']:.4f} at epoch {training['best_epoch']}",
        f"Checkpoint: {facts['checkpoint']}",
        f"Largest difference between the bundle and torch: {facts['difference_from_torch']:.0e}",
        f"Wrote model {facts['model']} to {facts['bundle']}",
    ]
    print_lines(lines)


def print_report(report: Report) -> None:
    print_lines([f"Model {report.model} on {report.pages:,} pages, judged by {report.action}"])
    headline = {"AUC": report.auc, "log loss": report.log_loss, "NDCG@10": report.ndcg_at_10}
    print("   ".join(f"{name} {_format_number(number)}" for name, number in headline.items()))
    rows = [_row(name, measured) for name, measured in report.actions.items()]
    rows += [_row(f"{name} value", measured) for name, measured in report.values.items()]
    rows += [_row("seen", report.seen)] if report.seen else []
    rows += [_row(f"{report.action} in {name}", measured) for name, measured in report.channels.items()]
    print_table(("", ">Rows", ">Observed", ">Predicted / observed", ">AUC", ">Log loss"), rows)


def _row(name: str, measured: Quality) -> list[str]:
    figures = map(_format_number, (measured.predicted_over_observed, measured.auc, measured.log_loss))
    return [name, f"{measured.rows:,}", f"{measured.observed:,.0f}", *figures]


def _format_number(number: float | None) -> str:
    return "-" if number is None else f"{number:.4f}"
