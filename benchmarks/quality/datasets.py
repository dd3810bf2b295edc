"""Writes the three data sets as logs, and encodes each once for all the models."""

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
from models.dataset.shards import encode_shard, save_shard, unmasked_page
from simulator.logs import simulated_pages
from simulator.world import World

NAMES = ("ranklens", "kuairand", "simulator")
_SIMULATED_TRAINING_PAGES = 10_000
_SIMULATED_TEST_PAGES = 4_000
_TEST_SHARD_PAGES = 4096


class Split(NamedTuple):
    """One data set: its encoded training and validation data, and its test pages."""

    dataset: Dataset
    # Encoded with effects estimated from the training logs only.
    test: list[ShardFile]
    test_logs: Path


def load_split(name: str, work: Path) -> Split:
    """Encode a data set into shards under `work`, first writing its logs there if they are missing."""
    training = work / f"{name}-train"
    test = work / f"{name}-test"
    if not test.exists():
        _write_logs(name, training, test)
    shards = work / f"{name}-shards"
    shards.mkdir(exist_ok=True)
    dataset = prepare(partial(read_pages, training), count_pages(training), shards)
    files = []
    views = map(unmasked_page, read_pages(test))
    for number in count():
        if not (shard_views := list(islice(views, _TEST_SHARD_PAGES))):
            break
        shard, _ = encode_shard(shard_views, dataset.profile.encoder, dataset.effects)
        files.append(ShardFile(shards / f"test-{number}.npz", len(shard_views), len(shard["targets.seen"])))
        save_shard(shard, files[-1].path)
    return Split(dataset, files, test)


def _write_logs(name: str, training: Path, test: Path) -> None:
    if name == "simulator":
        pages = simulated_pages(World(), _SIMULATED_TRAINING_PAGES + _SIMULATED_TEST_PAGES)
        write_pages(training, islice(pages, _SIMULATED_TRAINING_PAGES), overwrite=True)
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
    return kuairand_arguments(folder, part)


def kuairand_arguments(folder: Path, *parts: str) -> Sequence[str | Path]:
    """The arguments of `mirec import` that read these parts of KuaiRand as one log."""
    return [
        "table",
        *(folder / f"{part}.csv" for part in parts),
        *("--user", "user_id", "--item", "video_id", "--time", "time_ms"),
        *("--label", "click=is_click", "--channel", "upload_type", "--context", "tab"),
        *("--items", folder / "videos.csv", "--users", folder / "users.csv"),
    ]
