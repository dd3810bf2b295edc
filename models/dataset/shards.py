"""Shards: consecutive pages as flat arrays, encoded once and kept on disk between epochs."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Floats, Ints
from mirec.features.effects import AllEffects, channel_tokens
from mirec.features.encoder import UNKNOWN_CHANNEL, Encoded, Encoder, channel_effects, channel_hashes
from mirec.features.field_keys import with_channel_key
from mirec.features.schema import Schema
from mirec.features.tokens import NO_TOKEN, Tokenizer, Tokens, viewer_features
from mirec.logs.records import HISTORY_LENGTH, LoggedItems, LoggedPage, decode_features
from models.dataset.effects import Factor
from models.dataset.pages import channel_sizes, shown_candidates, upstream_scores, was_seen

# The value of `targets.seen` where the log does not track views. Otherwise it is 0 or 1.
UNTRACKED = -1
# An action's value is capped at this multiple of its mean.
_MAX_RELATIVE_VALUE = 100
# Prior standard deviations of the effects, in logits. For features and context the variance is divided among
# the fields, because thirty features do not make a user thirty times as predictable.
_ITEM_ID_STD = 0.35
_ITEM_FEATURES_STD = 0.45
_USER_ID_STD = 0.7
_USER_FEATURES_STD = 0.22
_CONTEXT_STD = 0.8
_CHANNEL_STD = 0.5
_CHANNEL_AFFINITY_STD = 0.3
_AGE_STD = 0.3
_SLOT_STD = 0.3
# A vector sums up a whole item or user, so its prior is this many times as wide as another field's.
_VECTOR_STD_FACTOR = 3

# A shard maps "table.column" to an array. The tables are:
#   items               one row for each distinct item; the `*.item` columns point to these rows
#   pages, viewers      one row for each page
#   candidates, targets (the items shown), history, earlier (the session's previous page)
#                       the rows of all pages, concatenated; `pages.<table>` gives each page's row count
Shard = dict[str, NDArray[Any]]


class MaskedPage(NamedTuple):
    """A logged page, and which of its inputs the model may see. `history` replaces the page's own."""

    page: LoggedPage
    history: LoggedItems
    knows_user: bool = True
    knows_scores: bool = True


def unmasked_page(page: LoggedPage) -> MaskedPage:
    """The page with nothing hidden."""
    return MaskedPage(page, page.history)


def encode_shard(
    masked_pages: Sequence[MaskedPage], encoder: Encoder, effects: AllEffects
) -> tuple[Shard, list[Factor]]:
    """Encode pages as a shard, using the given effects.

    Also returns the factors of the targets that count as seen, for `EffectEstimator.observe`.
    """
    items = _ItemIndexer()
    shard = _page_columns(masked_pages, encoder, items)
    item_features = items.features()
    item_tokens = encoder.items.tokenize(items.ids(), item_features)
    pages = [masked.page for masked in masked_pages]
    viewers = [_viewer_features(page) for page in pages]
    page_times = [page.timestamp_ms / 1000 for page in pages]
    viewer_tokens = encoder.viewers.tokenize([page.user_id for page in pages], viewers, page_times)
    visible = Tokens(viewer_tokens.hashes.copy(), viewer_tokens.weights)
    visible.hashes[[not masked.knows_user for masked in masked_pages], 0] = NO_TOKEN
    shard |= _entity_columns("items", encoder.items.encode(item_tokens, effects.item))
    shard |= _entity_columns("viewers", encoder.viewers.encode(visible, effects.viewer))

    page = np.repeat(np.arange(len(masked_pages)), shard["pages.targets"])
    candidate = starts(shard["pages.candidates"])[page] + shard["targets.candidate"]
    item = shard["candidates.item"][candidate]
    channel = channel_hashes([shown.channel for masked in masked_pages for shown in masked.page.shown])
    shard["targets.channel_effects"] = channel_effects(channel, visible.hashes[page, 0], effects.channel)
    shard["targets.overlap"] = _against_history(
        shard, encoder.overlap, encoder.overlap.keys(item_tokens), item
    )
    item_keys = encoder.field_keys(item_tokens)
    keys = with_channel_key(item_keys[shard["candidates.item"]], shard["candidates.channel"])
    earlier_keys = with_channel_key(item_keys[shard["earlier.item"]], shard["earlier.channel"])
    shard["targets.neighbours"] = _against_neighbours(shard, encoder, keys[candidate], earlier_keys, page)
    shard["targets.taste"] = _taste(shard, encoder, keys, pages, viewers)[candidate]
    columns = encoder.pairs.columns(item_features, item_tokens)
    timestamps = np.array(page_times)[page]
    shard["targets.pairs"] = np.hstack(
        [
            encoder.pairs.ages(columns[item], timestamps, effects.channel),
            _against_history(shard, encoder.pairs.likeness, columns, item),
        ]
    )

    seen = shard["targets.seen"] != 0
    item_std, viewer_std = _prior_stds(encoder)
    # Erasure finds a user's affinities by the schema's channels, so none is learned for any other channel.
    user = viewer_tokens.hashes[page, 0] * (shard["candidates.channel"][candidate] != UNKNOWN_CHANNEL)
    channel_factor = _per_outcome_factor(
        channel_tokens(channel, user)[seen], _CHANNEL_STD, _CHANNEL_AFFINITY_STD
    )
    if encoder.pairs.times:
        ages = encoder.pairs.age_tokens(columns[item[seen]], timestamps[seen])
        channel_factor = _with_tokens(channel_factor, ages, _AGE_STD / len(encoder.pairs.times) ** 0.5)
    return shard, [
        Factor(item_tokens, item_std, item[seen]),
        Factor(viewer_tokens, viewer_std, page[seen]),
        channel_factor,
        # Absorbs position bias. The token is the slot counted from 1, or NO_TOKEN on an unordered page.
        _per_outcome_factor((shard["targets.slot"] + shard["pages.ordered"][page])[seen, None], _SLOT_STD),
    ]


def save_shard(shard: Shard, path: Path) -> None:
    np.savez(path, allow_pickle=False, **shard)


def load_shard(path: Path) -> Shard:
    with np.load(path) as arrays:
        return dict(arrays)


def starts(lengths: Ints) -> Ints:
    """The offset at which each of some consecutive runs starts, given their lengths."""
    offsets: Ints = lengths.cumsum() - lengths
    return offsets


class _ItemIndexer:
    """Assigns consecutive indices to distinct (id, features) pairs."""

    def __init__(self) -> None:
        self._indices: dict[tuple[str, bytes], int] = {}

    def register(self, items: LoggedItems) -> list[int]:
        indices = self._indices
        keys = zip(items.ids, map(bytes, items.features), strict=True)
        return [indices.setdefault(key, len(indices)) for key in keys]

    def ids(self) -> list[str]:
        return [key[0] for key in self._indices]

    def features(self) -> list[dict[str, Any]]:
        return [decode_features(key[1]) for key in self._indices]


def _page_columns(masked_pages: Sequence[MaskedPage], encoder: Encoder, items: _ItemIndexer) -> Shard:
    """The columns that need no item or viewer tokens. Registers the pages' items in `items`."""
    int_columns: defaultdict[str, list[int]] = defaultdict(list)
    upstream = []
    for page, history, _, knows_scores in masked_pages:
        sizes = channel_sizes(page)
        ordered = page.has_positions and encoder.schema.slots > 1
        for group, (name, row) in enumerate(zip(sizes, encoder.channel_rows(list(sizes)), strict=True)):
            int_columns["candidates.item"] += items.register(page.channels[name])
            int_columns["candidates.channel"] += [row] * sizes[name]
            int_columns["candidates.group"] += [group] * sizes[name]
            int_columns["candidates.rank"] += range(sizes[name])
        upstream.append(_upstream(page, encoder, knows_scores))
        int_columns["targets.candidate"] += shown_candidates(page)
        int_columns["targets.slot"] += [
            min(n, encoder.schema.slots - 1) * ordered for n in range(len(page.shown))
        ]
        int_columns["history.item"] += items.register(history)[-HISTORY_LENGTH:]
        int_columns["earlier.item"] += items.register(page.earlier) if ordered else []
        int_columns["earlier.channel"] += (
            encoder.channel_rows(page.earlier_channels).tolist() if ordered else []
        )
        int_columns["pages.ordered"].append(ordered)
        int_columns["pages.candidates"].append(sum(sizes.values()))
        int_columns["pages.targets"].append(len(page.shown))
        int_columns["pages.history"].append(min(len(history.ids), HISTORY_LENGTH))
        int_columns["pages.earlier"].append(len(page.earlier.ids) * ordered)
    shard: Shard = {name: np.array(column, np.int32) for name, column in int_columns.items()}
    return shard | {"candidates.upstream": np.concatenate(upstream)} | _labels(masked_pages, encoder.schema)


def _upstream(page: LoggedPage, encoder: Encoder, knows_scores: bool) -> Floats:
    sizes = channel_sizes(page)
    scores = upstream_scores(page)
    features = encoder.upstream(
        list(sizes), list(sizes.values()), scores if knows_scores else scores * np.nan
    )
    if not page.upstream_order:
        # The candidates are in display order, so their rank says nothing about the upstream's ranking.
        features[:, -1] = 0
    return features


def _labels(masked_pages: Sequence[MaskedPage], schema: Schema) -> Shard:
    targets = [shown for masked in masked_pages for shown in masked.page.shown]
    seen = [UNTRACKED if shown.seen is None else was_seen(shown) for shown in targets]
    taken = [[action in shown.actions for action in schema.actions] for shown in targets]
    values = [[shown.actions.get(action) for action in schema.mean_values] for shown in targets]
    relative = np.clip(np.array(values, float) / list(schema.mean_values.values()), 0, _MAX_RELATIVE_VALUE)
    return {
        "targets.seen": np.array(seen, np.int8),
        "targets.actions": np.array(taken, np.float32),
        "targets.values": relative.astype(np.float32),
    }


def _viewer_features(page: LoggedPage) -> dict[str, object]:
    user = decode_features(page.user_features)
    return viewer_features(user, decode_features(page.context), page.timestamp_ms / 1000)


def _entity_columns(name: str, entities: Encoded) -> Shard:
    compact = entities._replace(rows=entities.rows.astype(np.int32))
    return {f"{name}.{part}": array for part, array in compact._asdict().items()}


def _against_history(
    shard: Shard, compare: Callable[[Floats, Floats], Floats], columns: Floats, target_items: Ints
) -> Floats:
    """Compare the `columns` of each page's targets with those of its history. [targets, features]."""
    targets = np.split(target_items, shard["pages.targets"].cumsum()[:-1])
    histories = np.split(shard["history.item"], shard["pages.history"].cumsum()[:-1])
    return np.concatenate([compare(columns[t], columns[h]) for t, h in zip(targets, histories, strict=True)])


def _taste(
    shard: Shard,
    encoder: Encoder,
    keys: Floats,
    pages: Sequence[LoggedPage],
    viewers: Sequence[Mapping[str, object]],
) -> Floats:
    """The taste features of all the candidates, whose `keys` are given. [candidates, features]."""
    if not encoder.taste.width:
        return np.empty((len(keys), 0), np.float32)
    keys_by_page = np.split(keys, shard["pages.candidates"].cumsum()[:-1])
    return np.concatenate(
        [
            encoder.taste(
                page_keys, np.array([*channel_sizes(page).values()]), viewer, is_ranked=page.upstream_order
            )
            for page_keys, page, viewer in zip(keys_by_page, pages, viewers, strict=True)
        ]
    )


def _against_neighbours(shard: Shard, encoder: Encoder, own: Floats, earlier: Floats, page: Ints) -> Ints:
    """What each target shares with the items above it, nearest first. [targets, distances, fields].

    own, earlier: the keys of the targets and of the previous pages' items. page: [targets], each one's page.
    """
    distances = encoder.schema.neighbours
    keys = np.vstack([own, earlier])
    target = np.arange(len(page))
    position = target - starts(shard["pages.targets"])[page]
    earlier_end = len(own) + shard["pages.earlier"].cumsum()[page]
    shared = np.zeros((len(page), distances, len(encoder.field_keys.fields) + 1), np.uint8)
    for distance in range(1, distances + 1):
        above = np.where(position >= distance, target, earlier_end + position) - distance
        exists = (position + shard["pages.earlier"][page] >= distance) & (shard["pages.ordered"][page] > 0)
        shared[exists, distance - 1] = encoder.field_keys.shared(own[exists], keys[above[exists]])
    return shared


def _prior_stds(encoder: Encoder) -> tuple[Floats, Floats]:
    """The prior standard deviation for each token slot of an item, and of a viewer."""
    item_fields = len(encoder.schema.static_item_fields)
    # The item features' variance is divided as if there were at least four fields.
    item = [_ITEM_ID_STD, *[_ITEM_FEATURES_STD / max(item_fields, 4) ** 0.5] * item_fields]
    is_context = np.array([field.name.startswith("context.") for field in encoder.schema.viewer_fields], bool)
    per_field = (
        _CONTEXT_STD / max(is_context.sum(), 1) ** 0.5,
        _USER_FEATURES_STD / max((~is_context).sum(), 1) ** 0.5,
    )
    viewer = [_USER_ID_STD, *np.where(is_context, *per_field)]
    return _by_slot(item, encoder.items.tokenize), _by_slot(viewer, encoder.viewers.tokenize)


def _by_slot(field_stds: Sequence[float], tokenizer: Tokenizer) -> Floats:
    """Spread the priors of the id and of each field over their token slots, and widen those of vectors."""
    factors = [1, *(_VECTOR_STD_FACTOR if field.kind == "vector" else 1 for field in tokenizer.fields)]
    by_slot: Floats = np.multiply(field_stds, factors).take(tokenizer.field_of_slot)
    return by_slot


def _with_tokens(factor: Factor, tokens: Tokens, prior_std: float) -> Factor:
    """The factor with further token slots."""
    return Factor(
        Tokens(*(np.hstack(arrays) for arrays in zip(factor.tokens, tokens, strict=True))),
        np.append(factor.prior_std, [prior_std] * tokens.hashes.shape[1]),
        factor.entity,
    )


def _per_outcome_factor(hashes: Ints, *prior_stds: float) -> Factor:
    """A factor with one entity for each outcome. hashes: [outcomes, slots], with one prior for each slot."""
    return Factor(
        Tokens(hashes, np.ones(hashes.shape, np.float32)), np.array(prior_stds), np.arange(len(hashes))
    )
