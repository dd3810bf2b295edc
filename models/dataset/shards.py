"""A run of consecutive pages as flat arrays, encoded once and kept on disk between epochs."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Floats, Ints
from mirec.features.effects import AllEffects, channel_tokens
from mirec.features.encoder import Encoded, Encoder, channel_effects, channel_hashes
from mirec.features.schema import Schema
from mirec.features.tokens import NO_TOKEN, Tokens, viewer_features
from mirec.logs.records import HISTORY_LENGTH, LoggedItems, LoggedPage, decode_features
from models.dataset.effects import Factor
from models.dataset.pages import channel_sizes, shown_candidates, upstream_scores, was_seen

UNTRACKED = -1
_MAX_RELATIVE_VALUE = 100
# How large effects are believed to be before any data, in logits. That of features is shared among the
# fields: thirty facts about a user do not make the user thirty times as predictable.
_ITEM, _ITEM_FEATURES, _USER, _USER_FEATURES, _CONTEXT = 0.35, 0.45, 0.7, 0.22, 0.8
_CHANNEL, _TASTE, _SLOT = 0.5, 0.3, 0.3

# Columns by name. `items.*` has a row for each distinct item, which the `*.item` columns point to, and
# `viewers.*` and `pages.*` one for each page. `candidates.*`, `targets.*` (the items shown), `history.*` and
# `earlier.*` run page after page, and `pages.candidates` and so on say how many rows each page has.
Shard = dict[str, NDArray[Any]]


class View(NamedTuple):
    """A page, and what the model may know of it."""

    page: LoggedPage
    history: LoggedItems
    knows_user: bool = True
    knows_scores: bool = True


def plain_view(page: LoggedPage) -> View:
    return View(page, page.history)


def encode_shard(views: Sequence[View], encoder: Encoder, effects: AllEffects) -> tuple[Shard, list[Factor]]:
    """The arrays, and the factors behind the targets that were seen, to estimate later effects from."""
    items = _ItemTable()
    shard = _page_columns(views, encoder, items)
    item_tokens = encoder.items.tokenize(items.ids(), items.features())
    viewer_tokens = _viewer_tokens([view.page for view in views], encoder)
    visible = Tokens(viewer_tokens.hashes.copy(), viewer_tokens.weights)
    visible.hashes[[not view.knows_user for view in views], 0] = NO_TOKEN
    shard |= _columns("items", encoder.items.encode(item_tokens, effects.item))
    shard |= _columns("viewers", encoder.viewers.encode(visible, effects.viewer))

    page = np.repeat(np.arange(len(views)), shard["pages.targets"])
    item = shard["candidates.item"][starts(shard["pages.candidates"])[page] + shard["targets.candidate"]]
    channel = channel_hashes([shown.channel for view in views for shown in view.page.shown])
    shard["targets.channel_effects"] = channel_effects(channel, visible.hashes[page, 0], effects.channel)
    shard["targets.overlap"] = _overlaps(shard, encoder, encoder.overlap.keys(item_tokens), item)

    seen = shard["targets.seen"] != 0
    item_spread, viewer_spread = _spreads(encoder)
    return shard, [
        Factor(item_tokens, item_spread, item[seen]),
        Factor(viewer_tokens, viewer_spread, page[seen]),
        _own_factor(channel_tokens(channel, viewer_tokens.hashes[page, 0])[seen], _CHANNEL, _TASTE),
        _own_factor((shard["targets.slot"] + shard["pages.ordered"][page])[seen, None], _SLOT),
    ]


def save_shard(shard: Shard, path: Path) -> None:
    np.savez(path, allow_pickle=False, **shard)


def load_shard(path: Path) -> Shard:
    with np.load(path) as arrays:
        return dict(arrays)


def starts(lengths: Ints) -> Ints:
    first: Ints = lengths.cumsum() - lengths
    return first


class _ItemTable:
    """Numbers each distinct pair of an id and its features."""

    def __init__(self) -> None:
        self._numbers: dict[tuple[str, bytes], int] = {}

    def number(self, items: LoggedItems) -> list[int]:
        numbers, keys = self._numbers, zip(items.ids, map(bytes, items.features), strict=True)
        return [numbers.setdefault(key, len(numbers)) for key in keys]

    def ids(self) -> list[str]:
        return [key[0] for key in self._numbers]

    def features(self) -> list[dict[str, Any]]:
        return [decode_features(key[1]) for key in self._numbers]


def _page_columns(views: Sequence[View], encoder: Encoder, items: _ItemTable) -> Shard:
    whole: defaultdict[str, list[int]] = defaultdict(list)
    upstream = []
    for page, history, _, knows_scores in views:
        sizes = channel_sizes(page)
        ordered = page.has_positions and encoder.schema.slots > 1
        for group, (name, row) in enumerate(zip(sizes, encoder.channel_rows(list(sizes)), strict=True)):
            whole["candidates.item"] += items.number(page.channels[name])
            whole["candidates.channel"] += [row] * sizes[name]
            whole["candidates.group"] += [group] * sizes[name]
            whole["candidates.rank"] += range(sizes[name])
        upstream.append(_upstream(page, encoder, knows_scores))
        whole["targets.candidate"] += shown_candidates(page)
        whole["targets.slot"] += [min(n, encoder.schema.slots - 1) * ordered for n in range(len(page.shown))]
        whole["history.item"] += items.number(history)[-HISTORY_LENGTH:]
        whole["earlier.item"] += items.number(page.earlier) if ordered else []
        whole["earlier.channel"] += encoder.channel_rows(page.earlier_channels).tolist() if ordered else []
        whole["pages.ordered"].append(ordered)
        whole["pages.candidates"].append(sum(sizes.values()))
        whole["pages.targets"].append(len(page.shown))
        whole["pages.history"].append(min(len(history.ids), HISTORY_LENGTH))
        whole["pages.earlier"].append(len(page.earlier.ids) * ordered)
    shard: Shard = {name: np.array(column, np.int32) for name, column in whole.items()}
    return shard | {"candidates.upstream": np.concatenate(upstream)} | _labels(views, encoder.schema)


def _upstream(page: LoggedPage, encoder: Encoder, knows_scores: bool) -> Floats:
    sizes, scores = channel_sizes(page), upstream_scores(page)
    features = encoder.upstream(
        list(sizes), list(sizes.values()), scores if knows_scores else scores * np.nan
    )
    if not page.upstream_order:
        features[:, -1] = 0
    return features


def _labels(views: Sequence[View], schema: Schema) -> Shard:
    targets = [shown for view in views for shown in view.page.shown]
    seen = [UNTRACKED if shown.seen is None else was_seen(shown) for shown in targets]
    taken = [[action in shown.actions for action in schema.actions] for shown in targets]
    values = [[shown.actions.get(action) for action in schema.mean_values] for shown in targets]
    relative = np.clip(np.array(values, float) / list(schema.mean_values.values()), 0, _MAX_RELATIVE_VALUE)
    return {
        "targets.seen": np.array(seen, np.int8),
        "targets.actions": np.array(taken, np.float32),
        "targets.values": relative.astype(np.float32),
    }


def _viewer_tokens(pages: Sequence[LoggedPage], encoder: Encoder) -> Tokens:
    features = [
        viewer_features(
            decode_features(page.user_features), decode_features(page.context), page.timestamp_ms / 1000
        )
        for page in pages
    ]
    return encoder.viewers.tokenize([page.user_id for page in pages], features)


def _columns(name: str, entities: Encoded) -> Shard:
    compact = entities._replace(rows=entities.rows.astype(np.int32))
    return {f"{name}.{part}": array for part, array in compact._asdict().items()}


def _overlaps(shard: Shard, encoder: Encoder, keys: Floats, target_items: Ints) -> Floats:
    targets = np.split(target_items, shard["pages.targets"].cumsum()[:-1])
    histories = np.split(shard["history.item"], shard["pages.history"].cumsum()[:-1])
    return np.concatenate(
        [encoder.overlap(keys[t], keys[h]) for t, h in zip(targets, histories, strict=True)]
    )


def _spreads(encoder: Encoder) -> tuple[Floats, Floats]:
    """For each slot of an item and of a viewer."""
    item_fields = len(encoder.schema.item_fields)
    item = [_ITEM, *[_ITEM_FEATURES / max(item_fields, 4) ** 0.5] * item_fields]
    of_context = np.array([field.name.startswith("context.") for field in encoder.schema.viewer_fields], bool)
    shared = _CONTEXT / max(of_context.sum(), 1) ** 0.5, _USER_FEATURES / max((~of_context).sum(), 1) ** 0.5
    viewer = [_USER, *np.where(of_context, *shared)]
    return np.take(item, encoder.items.tokenize.field_of_slot), np.take(
        viewer, encoder.viewers.tokenize.field_of_slot
    )


def _own_factor(hashes: Ints, *spreads: float) -> Factor:
    """A factor whose tokens belong to the outcome itself."""
    return Factor(
        Tokens(hashes, np.ones(hashes.shape, np.float32)), np.array(spreads), np.arange(len(hashes))
    )
