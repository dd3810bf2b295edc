"""The second pass over the logs, which encodes them as shards without leaking labels into features.

The logs are cut into blocks of time, and each block is encoded with the effects of the blocks before it. No
feature therefore depends on its own label or a later one, and the network learns how far to trust effects
that are as stale as a served bundle's will be. The last block is the validation slice.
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
from models.dataset.schema_inference import LogProfile, profile_logs
from models.dataset.shards import MaskedPage, encode_shard, save_shard, unmasked_page

MIN_PAGES = 20
_VALIDATION_SHARE = 0.12
_MAX_VALIDATION_PAGES = 50_000
# Where blocks end, as shares of the training slice. Early blocks are short, as effects change fastest then.
_BLOCK_ENDS = (0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.75, 0.88, 1)
_MAX_SHARD_PAGES = 8192
_MAX_SHARD_ITEMS = 150_000
# Serving often lacks some inputs, so these shares of training pages have the user's id hidden, the history
# cut down to recent items, or the upstream's scores hidden.
_HIDE_USER_RATE = 0.45
_CUT_HISTORY_RATE = 0.27
_HIDE_SCORES_RATE = 0.05


class ShardFile(NamedTuple):
    """A saved shard, with its numbers of pages and of targets (items shown)."""

    path: Path
    pages: int
    targets: int


@dataclass
class Dataset:
    """The logs, encoded for training."""

    profile: LogProfile
    training: list[ShardFile]
    validation: list[ShardFile]
    # Fitted to all of the logs, including the validation slice. The bundle serves with these.
    effects: AllEffects


def prepare(
    read: Callable[[], Iterable[LoggedPage]],
    count: int,
    folder: Path,
    *,
    overrides: Mapping[str, Override] | None = None,
) -> Dataset:
    """Encode the first `count` pages as shards in `folder`.

    `read` is called once for each of the two passes, and must yield the pages in time order.
    """
    if count < MIN_PAGES:
        raise InvalidInputError(f"training needs at least {MIN_PAGES} pages, but the logs hold {count}")
    profile = profile_logs((page for page in islice(read(), count) if page.shown), overrides or {})
    estimator = EffectEstimator(profile.base_outputs[0, 1 : 1 + len(profile.encoder.schema.actions)])
    training_pages = count - min(round(_VALIDATION_SHARE * count), _MAX_VALIDATION_PAGES)
    pages = iter(read())
    training: list[ShardFile] = []
    validation: list[ShardFile] = []
    for start, end in pairwise([0, *(round(share * training_pages) for share in _BLOCK_ENDS), count]):
        effects = estimator.effects()
        block = (page for page in islice(pages, end - start) if page.shown)
        files = training if start < training_pages else validation
        for masked_pages in _split_into_shards(
            _hide_at_random(block, start) if files is training else map(unmasked_page, block)
        ):
            shard, factors = encode_shard(masked_pages, profile.encoder, effects)
            estimator.observe(factors, shard["targets.actions"][shard["targets.seen"] != 0])
            path = folder / f"{len(training) + len(validation)}.npz"
            save_shard(shard, path)
            files.append(ShardFile(path, len(masked_pages), len(shard["targets.seen"])))
    if not (training and validation):
        raise InvalidInputError("the logs' first or last pages show no items, or were removed while training")
    return Dataset(profile, training, validation, estimator.effects())


def _hide_at_random(block: Iterable[LoggedPage], seed: int) -> Iterator[MaskedPage]:
    """Hide the user's id, the older history or the upstream's scores on a random share of the pages.

    In the logs, nearly every user with a history also has effects, and that history is complete. In serving,
    many users are new since training, or have a history that began after it. A network that was never trained
    on such users would score them badly.
    """
    draw = random.Random(seed).random
    acted_on: defaultdict[str | None, set[str]] = defaultdict(set)
    for page in block:
        roll = draw()
        history = page.history
        if roll > 1 - _CUT_HISTORY_RATE:
            # Keep only the items that the user acted on earlier in this block.
            recent = [n for n, item in enumerate(history.ids) if item in acted_on.get(page.user_id, ())]
            history = LoggedItems([history.ids[n] for n in recent], [history.features[n] for n in recent])
        # A user with no history is never hidden. The logs already have many new users without a history, and
        # they behave differently from returning users.
        knows_user = roll >= _HIDE_USER_RATE or not page.history.ids
        yield MaskedPage(page, history, knows_user, knows_scores=draw() >= _HIDE_SCORES_RATE)
        for item, shown in zip(page.shown_ids(), page.shown, strict=True):
            if shown.actions and page.user_id is not None:
                acted_on[page.user_id].add(item)


def _split_into_shards(masked_pages: Iterable[MaskedPage]) -> Iterator[list[MaskedPage]]:
    """Group consecutive pages into lists that each fill one shard."""
    shard: list[MaskedPage] = []
    items = 0
    for masked in masked_pages:
        shard.append(masked)
        items += len(masked.history.ids) + sum(len(channel.ids) for channel in masked.page.channels.values())
        if len(shard) == _MAX_SHARD_PAGES or items >= _MAX_SHARD_ITEMS:
            yield shard
            shard = []
            items = 0
    if shard:
        yield shard
