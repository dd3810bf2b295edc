"""`mirec simulate`: compares allocation methods on a synthetic feed."""

import os
from pathlib import Path
from typing import Annotated

import typer

from mirec.errors import InvalidInputError
from mirec_cli.options import AsJson

app = typer.Typer()

_DEMO_BUNDLE = Path(__file__).parents[1] / "demo" / "bundle"
_QUICK_SCENARIOS = ("steady", "small", "late", "thin", "tied", "drift", "outage")
_FULL_SEEDS = 5
_QUICK_MODEL_PAGES = 2500
_FULL_MODEL_PAGES = 10_000

Names = list[str] | None


@app.command()
def simulate(
    full: Annotated[
        bool,
        typer.Option("--full", help="Run every scenario and setting on five seeds: about an hour of CPU."),
    ] = False,
    only: Annotated[
        Names,
        typer.Option(
            metavar="PART",
            help="Run only this part: targets, methods, groups, model, ranking, experiment or regret. "
            "May be repeated.",
        ),
    ] = None,
    scenario: Annotated[
        Names, typer.Option(metavar="NAME", help="Run only this traffic scenario. May be repeated.")
    ] = None,
    setting: Annotated[
        Names,
        typer.Option(
            metavar="NAME", help="Use this set of floors and caps: paper-1, paper-2 or caps. May be repeated."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="The first random seed.")] = 0,
    seeds: Annotated[int | None, typer.Option(min=1, max=1000, help="Number of seeds to run.")] = None,
    pages: Annotated[
        int | None,
        typer.Option(min=100, max=2_000_000, help="Pages in each window; with --write-logs, pages to write."),
    ] = None,
    bundle: Annotated[
        Path | None, typer.Option(help="A model trained on simulated logs. [default: the demo's]")
    ] = None,
    plots: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the plots.")] = Path("mirec-plots"),
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Number of processes. [default: one for each core, up to 8]")
    ] = None,
    write_logs: Annotated[
        Path | None,
        typer.Option(
            metavar="LOGS", help="Write simulated training logs to this folder, and do nothing else."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare allocation methods on simulated traffic. Each is measured against the hindsight optimum."""
    from mirec_cli.processes.supervisor import ONE_THREAD

    # There is a process for each core already, and each inherits this.
    os.environ.update(ONE_THREAD)

    from mirec_cli.output.simulation import run_and_report, write_simulated_logs
    from simulator.scenarios import PAGES, SCENARIOS, SETTINGS
    from simulator.study import PARTS, Study

    if write_logs:
        write_simulated_logs(write_logs, pages or 40_000, seed, as_json=as_json)
        return
    model_pages = _FULL_MODEL_PAGES if full else _QUICK_MODEL_PAGES
    study = Study(
        parts=_checked_names("--only", only, PARTS) or PARTS,
        scenarios=_checked_names("--scenario", scenario, (*SCENARIOS,))
        or (list(SCENARIOS) if full else _QUICK_SCENARIOS),
        settings=_checked_names("--setting", setting, (*SETTINGS,)) or list(SETTINGS)[: None if full else 1],
        seeds=range(seed, seed + (seeds or (_FULL_SEEDS if full else 1))),
        pages=pages or PAGES,
        model_pages=min(pages or model_pages, model_pages),
        bundle=bundle or _DEMO_BUNDLE,
    )
    run_and_report(study, plots, jobs or min(os.cpu_count() or 1, 8), as_json=as_json)


def _checked_names(flag: str, given: Names, known: tuple[str, ...]) -> list[str]:
    """The distinct names given to a flag. Raises InvalidInputError for one that is not in `known`."""
    for name in given or ():
        if name not in known:
            raise InvalidInputError(f"{name!r} is not one of {', '.join(known)}", field=flag)
    return list(dict.fromkeys(given or ()))
