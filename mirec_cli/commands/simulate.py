"""`mirec simulate`."""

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
_QUICK_MODEL_PAGES, _FULL_MODEL_PAGES = 2500, 10_000

Names = list[str] | None


@app.command()
def simulate(
    full: Annotated[
        bool, typer.Option("--full", help="Every scenario and setting on five seeds: half an hour of CPU.")
    ] = False,
    only: Annotated[Names, typer.Option(metavar="PART", help="targets, methods, model or regret.")] = None,
    scenario: Annotated[
        Names, typer.Option(metavar="NAME", help="Run this scenario; may be repeated.")
    ] = None,
    setting: Annotated[Names, typer.Option(metavar="NAME", help="paper-1, paper-2 or caps.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32, help="The first seed.")] = 0,
    seeds: Annotated[int | None, typer.Option(min=1, max=1000, help="How many seeds.")] = None,
    pages: Annotated[
        int | None, typer.Option(min=100, max=2_000_000, help="Pages in a window, or in the logs.")
    ] = None,
    bundle: Annotated[
        Path | None, typer.Option(help="A model trained on simulated logs. [default: the demo's]")
    ] = None,
    plots: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the plots.")] = Path("mirec-plots"),
    jobs: Annotated[int | None, typer.Option(min=1, help="Processes to use. [default: one a core]")] = None,
    write_logs: Annotated[
        Path | None, typer.Option(metavar="LOGS", help="Only write simulated logs to train on.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compare allocation methods with the hindsight optimum, in simulated time."""
    from mirec_cli.output.simulation import report_logs, run_and_report
    from simulator.scenarios import PAGES, SCENARIOS, SETTINGS
    from simulator.study import PARTS, Study

    if write_logs:
        report_logs(write_logs, pages or 40_000, seed, as_json=as_json)
        return
    model_pages = _FULL_MODEL_PAGES if full else _QUICK_MODEL_PAGES
    study = Study(
        parts=_known("--only", only, PARTS) or PARTS,
        scenarios=_known("--scenario", scenario, (*SCENARIOS,))
        or (list(SCENARIOS) if full else _QUICK_SCENARIOS),
        settings=_known("--setting", setting, (*SETTINGS,)) or list(SETTINGS)[: None if full else 1],
        seeds=range(seed, seed + (seeds or (_FULL_SEEDS if full else 1))),
        pages=pages or PAGES,
        model_pages=min(pages or model_pages, model_pages),
        bundle=bundle or _DEMO_BUNDLE,
    )
    run_and_report(study, plots, jobs or min(os.cpu_count() or 1, 8), as_json=as_json)


def _known(flag: str, given: Names, known: tuple[str, ...]) -> list[str]:
    for name in given or ():
        if name not in known:
            raise InvalidInputError(f"{name!r} is not one of {', '.join(known)}", field=flag)
    return list(dict.fromkeys(given or ()))
