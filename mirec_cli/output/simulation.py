"""Runs a simulation study over several processes, and prints the results."""

import multiprocessing
import operator
import signal
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any

from rich.console import Console
from rich.progress import track

from mirec.bundle import load_bundle
from mirec_cli.output.experiment import format_interval
from mirec_cli.output.tables import print_json, print_lines, print_table, printable
from simulator.experiment_study import LiftRow
from simulator.group_study import TARGET_FLOOR_MISS, TARGET_SPENT, TARGET_UTILITY, GroupRow
from simulator.logs import simulated_pages
from simulator.model_study import ModelRow
from simulator.ranking_study import RANKERS, WORLDS, RankingRow
from simulator.scorers import TRUTH
from simulator.study import MethodRow, RegretRow, Results, Study, TargetRow, run_study
from simulator.world import World


def write_simulated_logs(folder: Path, pages: int, seed: int, *, as_json: bool) -> None:
    from mirec.logs.writing import write_pages

    written = write_pages(folder, simulated_pages(World(), pages, seed=seed))
    if as_json:
        print_json({"pages": written, "logs": str(folder)})
    else:
        print_lines([f"Wrote {written:,} simulated pages to {folder}"])


def run_and_report(study: Study, plots: Path, jobs: int, *, as_json: bool) -> None:
    if {"model", "ranking", "experiment"} & set(study.parts):
        load_bundle(study.bundle)
    results = _run_in_pool(study, jobs)
    if as_json:
        print_json(results)
    else:
        _print_results(results)
    if find_spec("matplotlib") is None:
        print("Plots need matplotlib: pip install matplotlib", file=sys.stderr)
        return
    from simulator.plots import draw

    for path in draw(results, plots):
        print(printable(f"Drew {path}"), file=sys.stderr)


def _run_in_pool(study: Study, jobs: int) -> Results:
    console = Console(stderr=True)
    # The pool's processes ignore Ctrl-C. The pool terminates them when Ctrl-C or SIGTERM raises in this one.
    spawn = multiprocessing.get_context("spawn")
    with (
        spawn.Pool(jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN))
        if jobs > 1
        else nullcontext() as pool
    ):

        def runner(title: str, work: Sequence[Callable[[], Any]]) -> list[Any]:
            done = pool.imap(operator.call, work) if pool else (job() for job in work)
            return list(
                track(
                    done, title, len(work), console=console, transient=True, disable=not console.is_terminal
                )
            )

        return run_study(study, runner)


def _print_results(results: Results) -> None:
    print(f"Simulated: {results.pages:,} pages a window, seeds {', '.join(map(str, results.seeds))}")
    if results.targets:
        _print_targets(results.targets)
    if results.methods:
        _print_methods(results.methods)
        for name, parameters in results.tuned.items():
            print(
                f"{name} tuned on steady: "
                + ", ".join(f"{key} {value:g}" for key, value in parameters.items())
            )
    if results.groups:
        _print_groups(results.groups)
    if results.model:
        _print_model(results.model)
    if results.ranking:
        _print_ranking(results.ranking)
    if results.experiment:
        _print_experiment(results.experiment)
    if results.regret:
        _print_regret(results.regret)


def _print_targets(rows: Sequence[TargetRow]) -> None:
    print("\nThe default controller's worst window, against the hindsight optimum (target in brackets)")
    print_table(
        ("Scenario", "Setting", ">Utility", ">Floor miss", ">Above a cap", ">Worst tenth", "Met"),
        (
            (
                row.title,
                row.setting,
                f"{row.worst.utility:.1%} ({row.target_utility:.0%})",
                f"{row.worst.floor_miss:.2%} ({row.target_floor_miss:.1%})",
                f"{row.worst.windows_above_cap} of {row.worst.windows}",
                f"{row.worst.stray:.1%}" if row.scenario == "steady" else "",
                "yes" if row.met else "NO",
            )
            for row in rows
        ),
    )


def _print_methods(rows: Sequence[MethodRow]) -> None:
    print("\nUtility / worst miss of a floor, in %. Over 100 is bought with a miss; * closed above a cap")
    print_table(
        ("Scenario", *(f">{name}" for name in rows[0].methods)),
        (
            (
                row.title,
                *(
                    f"{100 * metrics.utility:.1f} / {100 * metrics.floor_miss:.2f}"
                    + "*" * metrics.windows_above_cap
                    for metrics in row.methods.values()
                ),
            )
            for row in rows
        ),
    )


def _print_groups(rows: Sequence[GroupRow]) -> None:
    print(
        f"\nWith 20 groups, the worst window. Targets: {TARGET_UTILITY:.0%} of the hindsight optimum, floors "
        f"within {TARGET_FLOOR_MISS:.0%}, budgets {TARGET_SPENT:.0%} spent"
    )
    cases: dict[tuple[str, str], list[GroupRow]] = {}
    for row in rows:
        cases.setdefault((row.scenario, row.setting), []).append(row)
    print_table(
        ("Scenario", "Setting", ">Utility", ">Floor miss", ">Budgets spent", ">Above a cap", "Met"),
        (
            (
                *case,
                f"{min(row.utility for row in seeds):.1%}",
                f"{max(row.floor_miss for row in seeds):.2%}",
                f"{min(row.least_spent for row in seeds):.1%} to {max(row.most_spent for row in seeds):.2%}",
                str(sum(row.caps_exceeded for row in seeds)),
                "yes" if all(row.met for row in seeds) else "NO",
            )
            for case, seeds in cases.items()
        ),
    )


def _print_model(rows: Sequence[ModelRow]) -> None:
    print("\nWith the trained model: each share's distance from its floor, and the true click rate")
    print_table(
        ("Setting", "Method", *(f">{name}" for name in rows[0].deviation), ">Click rate", ">Lift"),
        (
            (
                row.setting,
                row.method,
                *(f"{deviation:.2%}" for deviation in row.deviation.values()),
                f"{row.click_rate:.2%}",
                f"{row.lift:+.1%}",
            )
            for row in rows
        ),
    )


def _print_ranking(rows: Sequence[RankingRow]) -> None:
    def cell(ranker: str, world: str) -> str:
        clicks, truth = (
            fmean(row.clicks[name] for row in rows if row.world == world) for name in (ranker, TRUTH)
        )
        return f"{clicks:.3f} ({clicks / truth:.1%})"

    print("\nWith no bounds: true clicks a page, and their part of those of the ranker that knows the truth")
    print_table(
        ("Ranker", *(f">The {world} world" for world in WORLDS)),
        ((ranker, *(cell(ranker, world) for world in WORLDS)) for ranker in RANKERS),
    )


def _print_experiment(rows: Sequence[LiftRow]) -> None:
    print("\nAn A/B test of mirec against fixed slots, as its report gives it, and the true lift")
    print_table(
        ("Metric", ">Fixed", ">mirec", ">Lift", ">95% interval", ">True lift"),
        (
            (
                row.title,
                *("-" if value is None else f"{value:.4g}" for value in (row.fixed, row.mirec)),
                "-" if row.lift is None else f"{row.lift:+.1%}",
                format_interval(row.low, row.high),
                f"{row.true_lift:+.1%}",
            )
            for row in rows
        ),
    )


def _print_regret(rows: Sequence[RegretRow]) -> None:
    print("\nOne window of T pages from a cold start")
    print_table(
        (">T", ">Regret, clicks", ">Regret / √T", ">Shortfall, exposures"),
        (
            (
                f"{row.pages:,}",
                f"{row.regret:.1f}",
                f"{row.regret / row.pages**0.5:.3f}",
                f"{row.shortfall:.1f}",
            )
            for row in rows
        ),
    )
