"""Measures what CAR and live learning add, and prints the tables of docs/model-quality.md for them.

Each seed has its own simulated logs, models and requests. Models are trained by `mirec train` with its
defaults. They and the results are kept in WORK, and a later run does only what is missing.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import msgspec
import numpy as np

from benchmarks.quality.datasets import kuairand_arguments
from mirec.logs.writing import write_pages
from simulator.logs import simulated_pages
from simulator.methods import DEFAULT
from simulator.model_study import compare_with_model
from simulator.ranking_study import EXPLORING, FROZEN, LIVE, PCR, RANKERS, WORLDS, compare_rankers
from simulator.scorers import TRUTH

_TRAINING_PAGES = 20_000
_PAGES_A_DAY = 10_000
# Midnight in Beijing, after three of KuaiRand's six days.
_KUAIRAND_SPLIT = "2022-04-27T16:00:00Z"

# A study's figures for one seed, by the name of their row.
Figures = dict[str, float]


def ranking(world: str, work: Path, seed: int) -> Figures:
    clicks = compare_rankers(_simulated_model(world, work, seed), world, _PAGES_A_DAY, seed).clicks
    gains = (FROZEN, PCR), (LIVE, FROZEN), (EXPLORING, FROZEN)
    return {
        **{f"{name}, % of the truth": 100 * clicks[name] / clicks[TRUTH] for name in RANKERS[:-1]},
        **{f"{name} over {other}, %": 100 * (clicks[name] / clicks[other] - 1) for name, other in gains},
    }


def allocation(setting: str, work: Path, seed: int) -> Figures:
    rows = compare_with_model(_simulated_model("demo", work, seed), setting, _PAGES_A_DAY, seed)
    rates = {row.method: row.click_rate for row in rows}
    return {
        **{f"{method}, click rate in %": 100 * rate for method, rate in rates.items()},
        **{f"{row.method}, worst deviation in %": 100 * max(row.deviation.values()) for row in rows},
        f"{DEFAULT} over HCA2E, %": 100 * (rates[DEFAULT] / rates["HCA2E"] - 1),
    }


def kuairand(work: Path, seed: int) -> Figures:
    logs, bundle = work / "kuairand", work / f"kuairand-model-{seed}"
    if not logs.exists():
        if "MIREC_DATASETS" not in os.environ:
            sys.exit("set MIREC_DATASETS to the folder that holds kuairand/")
        folder = Path(os.environ["MIREC_DATASETS"], "kuairand")
        _mirec("import", *kuairand_arguments(folder, "train", "test"), "--out", logs)
    if not bundle.exists():
        _mirec("train", logs, "--until", _KUAIRAND_SPLIT, "--out", bundle, "--seed", seed)
    live = msgspec.json.decode(
        _mirec("evaluate", bundle, logs, "--since", _KUAIRAND_SPLIT, "--live", "--json")
    )
    frozen = live["frozen"]
    return {
        "Frozen, AUC": frozen["auc"],
        "Live, AUC": live["auc"],
        "Live less frozen, AUC": live["auc"] - frozen["auc"],
        "Frozen, log loss": frozen["log_loss"],
        "Live, log loss": live["log_loss"],
    }


STUDIES: dict[str, Callable[[Path, int], Figures]] = {
    **{world: partial(ranking, world) for world in WORLDS},
    **{setting: partial(allocation, setting) for setting in ("paper-1", "paper-2")},
    "kuairand": kuairand,
}


def _simulated_model(world: str, work: Path, seed: int) -> Path:
    logs, bundle = work / f"{world}-logs-{seed}", work / f"{world}-model-{seed}"
    if not bundle.exists():
        write_pages(logs, simulated_pages(WORLDS[world](), _TRAINING_PAGES, seed=seed), overwrite=True)
        _mirec("train", logs, "--out", bundle, "--seed", seed)
    return bundle


def _mirec(*arguments: object) -> bytes:
    command = [sys.executable, "-P", "-m", "mirec_cli", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def _figures(study: str, work: Path, seed: int) -> Figures:
    path = work / f"{study}-{seed}.json"
    if not path.exists():
        path.write_bytes(msgspec.json.encode(STUDIES[study](work, seed)))
    return msgspec.json.decode(path.read_bytes(), type=Figures)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.learning", description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for logs, models and results")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    for study in arguments.studies:
        runs = [_figures(study, arguments.work, seed) for seed in arguments.seeds]
        print(f"## {study}\n\n| Figure | Mean | Lowest | Highest |\n|---|---|---|---|")
        for name in runs[0]:
            values = [run[name] for run in runs]
            print(f"| {name} | {np.mean(values):.4g} | {min(values):.4g} | {max(values):.4g} |")
        print(flush=True)


if __name__ == "__main__":
    main()
