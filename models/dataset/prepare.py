"""The second pass over the logs: shards whose features know only the past.

The logs are cut into blocks of time. A block is encoded with the effects of the blocks before it, so no
feature sees its own label or a later one, and the network learns how far to trust effects that are as
stale as a bundle's will be. The last block is the validation slice.
"""

import random
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

from mirec.errors import InvalidInputError
from mirec.features.effects import AllEffects
from mirec.logs.records import LoggedItems, LoggedPage
from models.dataset.effects import EffectEstimator
from models.dataset.fields import Override
from models.dataset.schema_inference import Survey, survey
from models.dataset.shards import View, encode_shard, plain_view, save_shard

MIN_PAGES = 20
_VALIDATION_SHARE = 0.12
_MAX_VALIDATION_PAGES = 50_000
# Where blocks end, as shares of the training slice. Early ones are short, as effects then change fastest.
_BLOCK_ENDS = (0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.75, 0.88, 1)
_MAX_SHARD_PAGES, _MAX_SHARD_ITEMS = 8192, 150_000
# Shares of training pages shown with something hidden that serving often lacks as well.
_AS_STRANGER, _WITH_RECENT_HISTORY, _WITHOUT_SCORES = 0.45, 0.27, 0.05


class ShardFile(NamedTuple):
    path: Path
    pages: int
    targets: int


@dataclass
class Dataset:
    survey: Survey
    training: list[ShardFile]
    validation: list[ShardFile]
    # From all of the logs: what the bundle serves with.
    effects: AllEffects


def prepare(
    read: Callable[[], Iterable[LoggedPage]],
    count: int,
    folder: Path,
    *,
    overrides: Mapping[str, Override] | None = None,
) -> Dataset:
    """Encode the first `count` pages into `folder`. `read` is called twice, and gives them in time order."""
    if count < MIN_PAGES:
        raise InvalidInputError(f"training needs at least {MIN_PAGES} pages, but the logs hold {count}")
    found = survey((page for page in islice(read(), count) if page.shown), overrides or {})
    estimator = EffectEstimator(found.base_outputs[0, 1 : 1 + len(found.encoder.schema.actions)])
    training_pages = count - min(round(_VALIDATION_SHARE * count), _MAX_VALIDATION_PAGES)
    pages = iter(read())
    training: list[ShardFile] = []
    validation: list[ShardFile] = []
    for start, end in pairwise([0, *(round(share * training_pages) for share in _BLOCK_ENDS), count]):
        effects = estimator.effects()
        block = (page for page in islice(pages, end - start) if page.shown)
        files = training if start < training_pages else validation
        for views in _shard_sized(
            _hide_at_random(block, start) if files is training else map(plain_view, block)
        ):
            shard, factors = encode_shard(views, found.encoder, effects)
            estimator.observe(factors, shard["targets.actions"][shard["targets.seen"] != 0])
            path = folder / f"{len(training) + len(validation)}.npz"
            save_shard(shard, path)
            files.append(ShardFile(path, len(views), len(shard["targets.seen"])))
    if not (training and validation):
        raise InvalidInputError("the logs' first or last pages show no items, or were removed while training")
    return Dataset(found, training, validation, estimator.effects())


def _hide_at_random(block: Iterable[LoggedPage], seed: int) -> Iterator[View]:
    """In the logs nearly every user with a history has effects too, and that history is complete.

    In service many are new since training, or have a history that began after it. A network that never
    met such users would misjudge them.
    """
    draw = random.Random(seed).random
    acted_on: defaultdict[str | None, set[str]] = defaultdict(set)
    for page in block:
        lot, history = draw(), page.history
        if lot > 1 - _WITH_RECENT_HISTORY:
            recent = [n for n, item in enumerate(history.ids) if item in acted_on.get(page.user_id, ())]
            history = LoggedItems([history.ids[n] for n in recent], [history.features[n] for n in recent])
        # Real strangers without a history abound, and are not like regulars.
        knows_user = lot >= _AS_STRANGER or not page.history.ids
        yield View(page, history, knows_user, knows_scores=draw() >= _WITHOUT_SCORES)
        for item, shown in zip(page.shown_ids(), page.shown, strict=True):
            if shown.actions and page.user_id is not None:
                acted_on[page.user_id].add(item)


def _shard_sized(views: Iterable[View]) -> Iterator[list[View]]:
    shard: list[View] = []
    items = 0
    for view in views:
        shard.append(view)
        items += len(view.history.ids) + sum(len(channel.ids) for channel in view.page.channels.values())
        if len(shard) == _MAX_SHARD_PAGES or items >= _MAX_SHARD_ITEMS:
            yield shard
            shard, items = [], 0
    if shard:
        yield shard
