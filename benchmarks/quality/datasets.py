"""The three data sets as logs, and encoded once for every model."""

import os
import subprocess
import sys
from collections.abc import Sequence
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

from mirec.logs.reading import count_pages, read_pages
from mirec.logs.writing import write_pages
from models.dataset.prepare import Dataset, ShardFile, prepare
from models.dataset.shards import encode_shard, plain_view, save_shard
from simulator.logs import simulated_pages
from simulator.world import World

NAMES = ("ranklens", "kuairand", "simulator")
_SIMULATED_TRAINING, _SIMULATED_TEST = 10_000, 4_000
_TEST_SHARD_PAGES = 4096


class Split(NamedTuple):
    dataset: Dataset
    # Encoded with the effects of the training logs alone.
    test: list[ShardFile]
    test_logs: Path


def load_split(name: str, work: Path) -> Split:
    training, test = work / f"{name}-train", work / f"{name}-test"
    if not test.exists():
        _write_logs(name, training, test)
    shards = work / f"{name}-shards"
    shards.mkdir(exist_ok=True)
    dataset = prepare(partial(read_pages, training), count_pages(training), shards)
    files, views = [], map(plain_view, read_pages(test))
    for number in count():
        if not (some := list(islice(views, _TEST_SHARD_PAGES))):
            break
        shard, _ = encode_shard(some, dataset.survey.encoder, dataset.effects)
        files.append(ShardFile(shards / f"test-{number}.npz", len(some), len(shard["targets.seen"])))
        save_shard(shard, files[-1].path)
    return Split(dataset, files, test)


def _write_logs(name: str, training: Path, test: Path) -> None:
    if name == "simulator":
        pages = simulated_pages(World(), _SIMULATED_TRAINING + _SIMULATED_TEST)
        write_pages(training, islice(pages, _SIMULATED_TRAINING), overwrite=True)
        write_pages(test, pages)
        return
    if "MIREC_DATASETS" not in os.environ:
        sys.exit("set MIREC_DATASETS to the folder that holds ranklens/ and kuairand/")
    for part, out in (("train", training), ("test", test)):
        arguments = _import_arguments(Path(os.environ["MIREC_DATASETS"]) / name, part)
        command = [sys.executable, "-P", "-m", "mirec_cli", "import", *arguments, "--out", out, "--overwrite"]
        subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)


def _import_arguments(folder: Path, part: str) -> Sequence[str | Path]:
    if folder.name == "ranklens":
        return ["metarank", folder / f"{part}.jsonl.gz", "--channel", "genres"]
    return [
        *("table", folder / f"{part}.csv", "--user", "user_id", "--item", "video_id", "--time", "time_ms"),
        *("--label", "click=is_click", "--channel", "upload_type", "--context", "tab"),
        *("--items", folder / "videos.csv", "--users", folder / "users.csv"),
    ]
