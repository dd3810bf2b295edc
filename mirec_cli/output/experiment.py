"""The tables that `mirec experiment` prints."""

from mirec.experiments.report import describe_metric
from mirec.wire.experiments import ArmReport, ExperimentReport, MetricResult
from mirec_cli.output.tables import print_lines, print_table


def print_experiment(feed: str, report: ExperimentReport) -> None:
    channels = list(next(iter(report.arms.values())).shares)
    print_table(
        ("arm", "blend", ">users", ">pages", ">exposures", *(f">{name}" for name in channels)),
        (_arm_row(name, arm, channels) for name, arm in report.arms.items()),
        title=f"{report.name} on {feed}: {report.state}, with {100 * report.coverage:g}% of users enrolled",
    )
    print()
    print_table(
        ("metric", "arm", ">value", ">lift", ">95% interval"),
        (
            (describe_metric(metric), name, *_metric_cells(arm.metrics[metric]))
            for metric in report.arms[report.control].metrics
            for name, arm in report.arms.items()
        ),
    )
    print()
    print_verdict(report)


def print_verdict(report: ExperimentReport) -> None:
    print_lines([report.verdict, *(each.detail for each in report.over_cap)])
    if report.updated_at is None:
        print("No figures have been published. Is `mirec controller` running with these settings?")


def format_interval(low: float | None, high: float | None) -> str:
    return "-" if low is None or high is None else f"{low:+.1%} to {high:+.1%}"


def _arm_row(name: str, arm: ArmReport, channels: list[str]) -> list[str]:
    counts = (f"{count:,}" for count in (arm.users, arm.pages, arm.exposures))
    return [name, arm.blend, *counts, *(f"{arm.shares[channel]:.1%}" for channel in channels)]


def _metric_cells(result: MetricResult) -> list[str]:
    return [
        "-" if result.value is None else f"{result.value:,.4g}",
        "-" if result.lift is None else f"{result.lift:+.1%}",
        format_interval(result.low, result.high),
    ]
