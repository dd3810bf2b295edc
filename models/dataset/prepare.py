"""The second pass over the logs, which encodes them as shards without leaking labels into features.

The logs are cut into blocks of time, and each block is encoded with the effects of the blocks before it. No
feature therefore depends on its own label or a later one, and the network learns how far to trust effects
that are as stale as a served bundle's will be. The last block is the validation slice.
"""

import random
import time
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mirec.errors import InvalidInputError
from mirec.features.effects import AllEffects
from mirec.features.encoder import Encoder
from mirec.features.first_shown import FirstShown
from mirec.features.known_users import KnownUsers, UserTimes, user_hash
from mirec.features.tokens import token
from mirec.logs.records import LoggedItems, LoggedPage
from models.dataset.actions import ActionChoice
from models.dataset.effects import EffectEstimator
from models.dataset.fields import Override
from models.dataset.log_checks import BrokenLogsError, OutcomeCounts, default_action, find_fault
from models.dataset.schema_inference import LogProfile, profile_logs
from models.dataset.shards import MaskedPage, encode_shard, save_shard, unmasked_page

MIN_PAGES = 20
_VALIDATION_SHARE = 0.12
_MAX_VALIDATION_PAGES = 50_000
# Where blocks end, as shares of the training slice. Early blocks are short, as effects change fastest then.
_BLOCK_ENDS = (0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.75, 0.88, 1)
# The first showing of this many items is kept. Later ones are the newest, and count as new.
_MAX_FIRST_SHOWN = 500_000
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


class ValidationSlice(NamedTuple):
    """What the gate needs to know of the validation slice's pages that show any item."""

    first_request: str
    timestamps_ms: list[int]
    outcomes: OutcomeCounts
    # The estimator, and each action's rate among the items seen, from the pages before the slice.
    estimator: EffectEstimator
    earlier_rates: dict[str, float]


@dataclass
class Dataset:
    """The logs, encoded for training."""

    profile: LogProfile
    training: list[ShardFile]
    validation: list[ShardFile]
    # Fitted to all of the logs, including the validation slice. The bundle serves with these.
    effects: AllEffects
    validation_slice: ValidationSlice
    # Why the logs look broken, if they do.
    fault: str | None
    first_shown: FirstShown
    users: KnownUsers


def prepare(
    read: Callable[[], Iterable[LoggedPage]],
    count: int,
    folder: Path,
    *,
    overrides: Mapping[str, Override] | None = None,
    actions: ActionChoice | None = None,
    refuse_broken: bool = False,
    encoder: Encoder | None = None,
) -> Dataset:
    """Encode the first `count` pages as shards in `folder`.

    `read` is called once for each of the two passes, and must yield the pages in time order. Without an
    `encoder`, one is inferred.
    """
    if count < MIN_PAGES:
        raise InvalidInputError(f"training needs at least {MIN_PAGES} pages, but the logs hold {count}")
    actions = actions or ActionChoice()
    training_pages = count - min(round(_VALIDATION_SHARE * count), _MAX_VALIDATION_PAGES)
    whole = OutcomeCounts()
    latest = OutcomeCounts()
    validation_keys: list[tuple[str, int]] = []
    first_shown: dict[int, float] = {}
    page_users, page_times_ms = array("Q"), array("q")
    now_ms = time.time() * 1000

    def counted_pages() -> Iterator[LoggedPage]:
        for index, page in enumerate(islice(read(), count)):
            if page.shown:
                whole.add(page)
                if page.user_id is not None:
                    page_users.append(user_hash(page.user_id))
                    # A page that is dated in the future must not pass for one from after an erasure.
                    page_times_ms.append(page.timestamp_ms if page.timestamp_ms <= now_ms else 0)
                for item_id in page.shown_ids() if len(first_shown) < _MAX_FIRST_SHOWN else ():
                    first_shown.setdefault(token(item_id), page.timestamp_ms / 1000)
                if index >= training_pages:
                    latest.add(page)
                    validation_keys.append((page.request_id, page.timestamp_ms))
                yield page

    profile = profile_logs(counted_pages(), overrides or {}, actions, encoder)
    schema = profile.encoder.schema
    watched = [name for name in schema.actions if name in (default_action(schema.actions), *actions.wanted)]
    fault = find_fault(whole, latest, watched=watched, with_values=schema.mean_values)
    if fault and refuse_broken:
        raise BrokenLogsError(fault)

    estimator = EffectEstimator(profile.base_outputs[0, 1 : 1 + len(schema.actions)])
    pages = iter(read())
    training: list[ShardFile] = []
    for start, end in pairwise([0, *(round(share * training_pages) for share in _BLOCK_ENDS)]):
        block = _hide_at_random((page for page in islice(pages, end - start) if page.shown), start)
        training += _encode_block(block, profile, estimator, folder / f"training-{start}")
    before_validation = estimator.copy()
    block = (unmasked_page(page) for page in islice(pages, count - training_pages) if page.shown)
    validation = _encode_block(block, profile, estimator, folder / "validation")
    if not (training and validation and validation_keys):
        raise InvalidInputError("the logs' first or last pages show no items, or were removed while training")
    earlier_rates = {
        name: (whole.actions[name] - latest.actions[name] + 0.5) / (whole.seen - latest.seen + 1)
        for name in schema.actions
    }
    times = [timestamp for _, timestamp in validation_keys]
    validation_slice = ValidationSlice(validation_keys[0][0], times, latest, before_validation, earlier_rates)
    effects = estimator.effects()
    users = KnownUsers.from_pages(
        UserTimes(np.frombuffer(page_users, np.uint64), np.frombuffer(page_times_ms, np.int64)),
        among=np.union1d(effects.viewer.tokens, profile.encoder.viewers.vocabulary),
    )
    return Dataset(
        profile,
        training,
        validation,
        effects,
        validation_slice,
        fault,
        FirstShown.from_times(first_shown),
        users,
    )


def with_shorter_validation(dataset: Dataset, pages: Iterable[LoggedPage], folder: Path) -> Dataset:
    """The dataset as if the logs had ended after these first pages, if any, of the validation slice."""
    estimator = dataset.validation_slice.estimator.copy()
    validation = _encode_block(map(unmasked_page, pages), dataset.profile, estimator, folder / "shorter")
    return replace(dataset, validation=validation, effects=estimator.effects())


def _encode_block(
    block: Iterable[MaskedPage], profile: LogProfile, estimator: EffectEstimator, prefix: Path
) -> list[ShardFile]:
    """Save a block as shards, encoded with the effects so far, and give its outcomes to the estimator."""
    effects = estimator.effects()
    files: list[ShardFile] = []
    for masked_pages in _split_into_shards(block):
        shard, factors = encode_shard(masked_pages, profile.encoder, effects)
        estimator.observe(factors, shard["targets.actions"][shard["targets.seen"] != 0])
        path = Path(f"{prefix}-{len(files)}.npz")
        save_shard(shard, path)
        files.append(ShardFile(path, len(masked_pages), len(shard["targets.seen"])))
    return files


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
