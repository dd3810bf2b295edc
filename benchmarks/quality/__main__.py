"""Trains every model on every data set, and prints the tables of docs/model-quality.md.

Each result is appended to WORK/results.jsonl as it comes, and a later run does only what is missing.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path

import msgspec

from benchmarks.quality.ablations import ABLATIONS, LIST_ABLATIONS
from benchmarks.quality.baselines import BASELINES
from benchmarks.quality.datasets import NAMES, Split, load_split
from benchmarks.quality.networks import run_network, run_ours
from benchmarks.quality.results import QualityMetrics, QualityResult, calibration_range, read_results, table
from benchmarks.quality.trees import run_trees

OURS = "PCR + CAR"
LAMBDAMART = "LightGBM, LambdaMART"
TREES = {"LightGBM, binary": "binary", LAMBDAMART: "lambdarank"}
MODELS: dict[str, Callable[[Split, int], QualityMetrics]] = {
    OURS: run_ours,
    **{name: partial(run_trees, objective) for name, objective in TREES.items()},
    **{name: partial(run_network, make) for name, make in BASELINES.items()},
    **{name: partial(run_network, make) for name, make in ABLATIONS.items()},
}
# A KuaiRand page is one item, so there is nothing to order and our model skips its list layers.
NOT_APPLICABLE = {("kuairand", model) for model in (LAMBDAMART, *LIST_ABLATIONS)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    parser.add_argument("work", type=Path, help="a folder for logs and results")
    parser.add_argument("--datasets", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--models", nargs="*", choices=MODELS, default=MODELS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    path = arguments.work / "results.jsonl"
    split = cache(partial(load_split, work=arguments.work))
    for seed, dataset, model in product(arguments.seeds, arguments.datasets, arguments.models):
        done = {(result.dataset, result.model, result.seed) for result in read_results(path)}
        if (dataset, model, seed) not in done and (dataset, model) not in NOT_APPLICABLE:
            data = split(dataset)
            started = time.process_time()
            result = QualityResult(dataset, model, seed, MODELS[model](data, seed))
            with path.open("ab") as file:
                file.write(msgspec.json.encode(result) + b"\n")
            print(f"{result} in {time.process_time() - started:.0f} s of CPU", file=sys.stderr)
    results = read_results(path)
    for dataset in arguments.datasets:
        print(f"## {dataset}\n\n{table(results, dataset, [*TREES, *BASELINES, *ABLATIONS, OURS])}\n")
        print(
            f"{OURS}, predicted over observed in the large channels: {calibration_range(results, dataset)}\n"
        )


if __name__ == "__main__":
    main()
