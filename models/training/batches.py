"""Streams batches from the shards, keeping only a few shards in memory at a time."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from mirec.arrays import Ints
from models.dataset.prepare import ShardFile
from models.dataset.shards import Shard, load_shard

# The number of shards that are loaded and shuffled together.
_MAX_OPEN_SHARDS = 16


def batch_count(files: Sequence[ShardFile], targets_per_batch: int) -> int:
    return sum(_batches_in(file, targets_per_batch) for file in files)


def in_order(files: Sequence[ShardFile], targets_per_batch: int) -> Iterator[tuple[Shard, Ints]]:
    """Yield each batch as (shard, page indices), in the order of the files and their pages."""
    for file in files:
        shard = load_shard(file.path)
        for pages in np.array_split(np.arange(file.pages), _batches_in(file, targets_per_batch)):
            yield shard, pages


def shuffled(
    files: Sequence[ShardFile], targets_per_batch: int, random: np.random.Generator
) -> Iterator[tuple[Shard, Ints]]:
    """Yield each batch as (shard, page indices), in random order. A batch never spans shards."""
    order = random.permutation(len(files))
    for start in range(0, len(files), _MAX_OPEN_SHARDS):
        batches = []
        for file in (files[n] for n in order[start : start + _MAX_OPEN_SHARDS]):
            shard = load_shard(file.path)
            pages = random.permutation(file.pages)
            batches += [(shard, part) for part in np.array_split(pages, _batches_in(file, targets_per_batch))]
        yield from (batches[n] for n in random.permutation(len(batches)))


def _batches_in(file: ShardFile, targets_per_batch: int) -> int:
    return min(file.pages, math.ceil(file.targets / targets_per_batch))
