"""The kernels in NumPy. They run where the compiled ones were not built, and are the tests' oracle for those.

A kernel writes its results into its last arguments, so that a caller can reuse its arrays. The embedding
layer's kernels are not here: their counterpart is `mirec.bundle.embedding.Embedding`.
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Bools, Floats, Ints

# The rows of CAR's contexts: h_pre, h_can, the item placed last, all ones, and the viewer's embedding.
PLACED, REMAINING, LAST, CONSTANT, VIEWER = range(5)
CONTEXTS = 5
# Exponents are capped so that an exponential, and the product of two, fit in a float32.
_MAX_EXPONENT = 30
# A peer rank is shrunk towards 0 by this many imaginary peers, and scaled to vary by about a half.
_PRIOR_PEERS = 2
_PEER_RANK_SCALE = 3
# Looking ahead compares this many candidates, and counts the next slot at this weight. A weight under 1 puts
# the better of two items first if neither affects the other.
_CONTENDERS = 6
_NEXT_SLOT_WEIGHT = 0.9
# The slot of a cache table that absent keys map to.
NULL_SLOT = 0
# The rows of the table of usage that may hold an entry.
USAGE_PROBES = 8
# The two sums of live learning's evidence, and the limit on an offset in logits. See `mirec.live`.
WEIGHTED_SUM, PRECISION = range(2)
MAX_OFFSET = 3
# The prior precisions of a user's own offset, and of their affinity for a channel.
USER_PRECISION = 4
AFFINITY_PRECISION = 12
# The number of `mirec.live.items.item_columns`.
ITEM_COLUMNS = 4
# Items are grouped by the seconds since they were first shown, from under three hours to over eight days.
AGE_GROUP_ENDS = 3 * 3600 * 2 ** np.arange(7)


def find_entries(
    slot_of_key: dict[Hashable, int],
    buckets: Ints,
    hashes: Ints,
    referenced: Bools,
    features: NDArray[Any],
    rows: Floats,
    keys: list[Any],
    found_rows: Floats,
    found_features: list[bytes],
    absent: list[int],
) -> None:
    """Look up keys in the arrays of `service.items.table`, and mark their entries as referenced.

    Their features, and the indices of the absent keys, are appended to the two lists. Keys with equal hashes
    are treated as equal: a hash has 64 bits, and a secret seed in each process.
    """
    key_hashes = np.fromiter(map(hash, keys), np.int64, len(keys))
    bucket_indices = key_hashes % len(buckets)
    slots = buckets.take(bucket_indices)
    for index in (hashes.take(slots) != key_hashes).nonzero()[0].tolist():
        slot = slots[index] = slot_of_key.get(keys[index], NULL_SLOT)
        if slot == NULL_SLOT:
            absent.append(index)
        else:
            # The bucket goes to the key just used, so the more popular of two colliding keys usually has it.
            buckets[bucket_indices[index]] = slot
    referenced[slots] = True
    rows.take(slots, axis=0, out=found_rows, mode="clip")
    found_features += features.take(slots).tolist()


def taste_features(
    key_starts: Ints, linked_fields: Ints, wanted: Floats, sizes: Ints, keys: Floats, features: Floats
) -> None:
    """The features of `mirec.features.taste`, [candidates, fields that have a peer rank + links].

        height = 1 − (2 × rank + 1) / the length of the candidate's list
        peer rank = scale × Σ the heights of the other candidates with one of its keys / (their count + prior)

    wanted: [links, keys], the viewer's keys for each of the `linked_fields`, padded with zeros.
    """
    height = np.concatenate([1 - (2 * np.arange(size) + 1) / max(size, 1) for size in sizes.tolist()])
    ranked_fields = features.shape[1] - len(wanted)
    for field in range(ranked_fields):
        own = keys[:, key_starts[field] : key_starts[field + 1]]
        values = np.unique(own.ravel(), return_inverse=True)[1]
        sums = np.bincount(values, height.repeat(own.shape[1]))[values].reshape(own.shape) - height[:, None]
        peers = np.bincount(values)[values].reshape(own.shape) - 1
        present = own != 0
        features[:, field] = (
            _PEER_RANK_SCALE * (sums * present).sum(1) / ((peers * present).sum(1) + _PRIOR_PEERS)
        )
    for link, field in enumerate(linked_fields.tolist()):
        own = keys[:, key_starts[field] : key_starts[field + 1]]
        features[:, ranked_fields + link] = (np.isin(own, wanted[link]) & (own != 0)).any(axis=1)


def light_outputs(
    weights: Floats, candidates: Floats, match: Floats, viewer: Floats, history: Floats, outputs: Floats
) -> None:
    """The light scorer's outputs, [outputs, candidates]. `mirec.bundle.light` gives the formula."""
    pooled = history.sum(axis=0) / math.sqrt(len(history))
    match_width = match.shape[1]
    blocks = weights[:, match_width:-1].reshape(len(weights), 5, -1)
    np.dot(blocks[:, 0] + blocks[:, 1] * viewer + blocks[:, 2] * pooled, candidates.T, outputs)
    outputs += weights[:, :match_width].dot(match.T)
    outputs += (blocks[:, 3].dot(viewer[0]) + blocks[:, 4].dot(pooled) + weights[:, -1])[:, None]


def pad_lists(candidates: Floats, sizes: Ints, lists: Floats, listed: Floats) -> None:
    """Copy the top of each channel's list into `lists`, [channels, longest, embedding], and pad with zeros.

    listed: [channels, 1, longest], 1 for a candidate and 0 for padding.
    """
    lists.fill(0)
    listed.fill(0)
    start = 0
    for channel, size in enumerate(sizes.tolist()):
        count = min(size, lists.shape[1])
        lists[channel, :count] = candidates[start : start + count]
        listed[channel, 0, :count] = 1
        start += size


def car_outputs(
    products: Floats,
    context_weights: Floats,
    pcr_weights: Floats,
    slot_biases: Floats,
    last_layer: Floats,
    columns: Floats,
    contexts: Floats,
    slot: int,
    effects: Floats,
    live: Floats,
    outputs: Floats,
) -> None:
    """PCR's outputs plus CAR's correction at a slot, [outputs, targets]. See `mirec.bundle.car`.

    effects, live: the neighbours' effects and the live offsets. Each is added too, unless it has no rows.
    """
    hidden = products.shape[-1]
    vector_weights = np.matmul(contexts[: products.shape[2]].T[:, None], products).reshape(-1, hidden)
    bias = contexts.ravel().dot(context_weights.reshape(-1, hidden)) + slot_biases[slot]
    matrix = np.concatenate([vector_weights, pcr_weights, bias[None]])
    last_layer.dot(np.maximum(matrix.T.dot(columns), 0), outputs)
    outputs += columns[len(vector_weights) : -1]
    outputs[: len(effects)] += effects
    outputs[: len(live)] += live


def update_contexts(
    candidates: Floats, candidate: int, placed: int, remaining: int, contexts: Floats
) -> None:
    """Move a candidate from the `remaining` ones to the `placed` ones, in the means of their embeddings."""
    contexts[LAST] = item = candidates[candidate]
    contexts[PLACED] = (placed * contexts[PLACED] + item) / (placed + 1)
    contexts[REMAINING] = (remaining * contexts[REMAINING] - item) / max(remaining - 1, 1)


def add_neighbour(weights: Floats, key_starts: Ints, keys: Floats, placed: Floats, effects: Floats) -> None:
    """Move on by one slot, and add what the item just placed does to each target in the slots below it.

        effects[distance] += Σ weights[distance, field] × log2(1 + matching keys), over the fields

    weights: [distances, fields, outputs]. keys: [targets, keys], and placed: [keys], as in
    `mirec.features.field_keys`. effects: [distances, outputs, targets], starting with the next slot's.
    """
    field_of_key = np.arange(len(key_starts) - 1).repeat(np.diff(key_starts))
    same_field = field_of_key[:, None] == field_of_key
    matches = ((keys[:, :, None] == placed) & same_field).any(axis=2) & (keys != 0)
    shared = np.log2(1 + np.add.reduceat(matches, key_starts[:-1], axis=1, dtype=np.float32))
    effects[:-1] = effects[1:]
    effects[-1] = 0
    effects += (shared @ weights).mT


def look_ahead(
    slopes: Floats,
    terms: Ints,
    term_weights: Floats,
    has_views: bool,
    weights: Floats,
    key_starts: Ints,
    keys: Floats,
    effects: Floats,
    offsets: Floats,
    outputs: Floats,
    targets: Ints,
    channel_rows: Ints,
    price: Floats,
    scores: Floats,
) -> int:
    """The candidate that is best for this slot and the next together, or -1 if fewer than two have a score.

    The contenders are the targets with the best `scores`. Each is credited with the best score that another
    would have in the slot below it, where only the neighbours' effects are taken to differ.

    The first four arguments are as in `utilities`, and the next four as in `add_neighbour`. offsets: this
    slot's, [channel rows, outputs]. outputs: the raw ones at this slot, [outputs, targets].
    """
    order = (-scores[targets]).argsort(kind="stable")
    chosen = order[np.isfinite(scores[targets[order]])][:_CONTENDERS]
    count = len(chosen)
    if count < 2:
        return -1
    candidates = targets[chosen]
    model = slopes, terms, term_weights, has_views, offsets[None], 0
    utility, seen, sums = np.empty(count), np.empty(count), scores[candidates]
    for first in range(count):
        after = effects[..., chosen]
        add_neighbour(weights, key_starts, keys[chosen], keys[chosen[first]], after)
        below = outputs[:, chosen] - effects[0][:, chosen] + after[0]
        utilities(*model, below, np.arange(count), channel_rows[candidates], utility, seen)
        sums[first] += _NEXT_SLOT_WEIGHT * np.delete(seen * (utility - price[candidates]), first).max()
    return int(candidates[sums.argmax()])


def live_offsets(
    tokens: Ints,
    evidence: Floats,
    times: Floats,
    first_seen: Floats,
    parameters: Floats,
    age_offsets: Floats,
    user_evidence: Floats,
    signs: Floats,
    slopes: Floats,
    rows: Floats,
    first_column: int,
    channel_rows: Ints,
    offsets: Floats,
) -> None:
    """Each candidate's offsets, [outputs, candidates]. `mirec.live.offsets` describes the arguments.

        bonus = explore / √(prior precision + the precision of the item's best-known action)

    parameters: now, the half-life, explore and the time of `user_evidence`. That is [1 + channel rows, 2,
    actions], with no rows if the user is unknown. age_offsets: [age groups, actions].
    """
    now, half_life, explore, user_time = parameters
    high, low, prior_precision, first_shown = rows[:, first_column : first_column + ITEM_COLUMNS].T
    items = high.astype(np.uint32) << 16 | low.astype(np.uint32)
    found = tokens.searchsorted(items)
    found[tokens.take(found, mode="clip") != items] = 0
    left = evidence[found] * np.exp2(-np.maximum(now - times[found], 0) / half_life)[:, None, None]
    precision = left[:, PRECISION] + prior_precision[:, None]
    total = (left[:, WEIGHTED_SUM] / precision).clip(-MAX_OFFSET, MAX_OFFSET)
    ages = now - np.minimum(np.where(found, first_seen[found], np.inf), first_shown)
    total += age_offsets[AGE_GROUP_ENDS.searchsorted(ages, "right")]
    total += explore * signs / np.sqrt(precision.max(axis=1, keepdims=True))
    if len(user_evidence):
        left = user_evidence * np.exp2(-max(now - user_time, 0) / half_life)
        own = left[0, WEIGHTED_SUM] / (left[0, PRECISION] + USER_PRECISION)
        affinity = left[1:, WEIGHTED_SUM] / (left[1:, PRECISION] + AFFINITY_PRECISION)
        total += own.clip(-MAX_OFFSET, MAX_OFFSET) + affinity.clip(-MAX_OFFSET, MAX_OFFSET)[channel_rows]
    offsets.fill(0)
    offsets[1 : 1 + len(signs)] = (total / slopes[1 : 1 + len(signs)]).T


def page_predictions(
    slopes: Floats,
    offsets: Floats,
    outputs: Floats,
    live: Floats,
    targets: Ints,
    channel_rows: Ints,
    rows: Floats,
    first_column: int,
    now: int,
    times_seen: bool,
    page: Ints,
    values: Floats,
    items: Ints,
) -> None:
    """What `mirec.live.PredictedPage` holds: its `values`, and its `items`.

    items: [3, slots], the tokens, the channel rows, and the age groups at `now` as the bundle knows them.
    page: [2, slots], each slot's candidate and its row of the `offsets`. outputs: the raw ones at each slot,
    [slots, outputs, targets], which include the `live` offsets if those have rows. With `times_seen`, the
    logits are of P(seen) × P(action | seen).
    """
    candidates, offset_rows = page
    columns = targets.searchsorted(candidates)
    own = outputs[np.arange(len(columns)), :, columns]
    own[:, : len(live)] -= live[:, columns].T
    items[1] = channel_rows[candidates]
    values[:] = (slopes * own + offsets[offset_rows, items[1]])[:, : values.shape[1]]
    if times_seen:
        # The odds against both are (1 + a)(1 + b) − 1, with a and b the odds against each.
        against = np.exp(-values, dtype=float)
        values[:, 1:] = -np.log(against[:, 1:] + against[:, :1] * (1 + against[:, 1:]))
    high, low, values[:, 0], first_shown = rows[candidates, first_column : first_column + ITEM_COLUMNS].T
    items[0] = high.astype(np.int64) << 16 | low.astype(np.int64)
    items[2] = AGE_GROUP_ENDS.searchsorted(now - first_shown.astype(float), "right")


def utilities(
    slopes: Floats,
    terms: Ints,
    weights: Floats,
    has_views: bool,
    offsets: Floats,
    slot: int,
    outputs: Floats,
    targets: Ints,
    channel_rows: Ints,
    utility: Floats,
    seen: Floats,
) -> bool:
    """Calibrate a network's outputs, and write the targets' utility and P(seen). Return if all were finite.

        calibrated output = slope × output + offsets[slot, the candidate's channel row]
        utility = Σ weight × sigmoid(the action's output) × exp(its value's output), over the terms

    terms: [terms, 2], the two outputs of each action; the second is 0 if it has no value.
    outputs: [outputs, targets]. targets: indices into the last three arrays, which are [candidates].
    """
    calibrated = slopes[:, None] * outputs + offsets[slot].take(channel_rows.take(targets), axis=0).T
    probabilities = 1 / (1 + np.exp(np.minimum(-calibrated, _MAX_EXPONENT)))
    expected = probabilities.take(terms[:, 0], axis=0)
    for row, value in enumerate(terms[:, 1].tolist()):
        if value:
            expected[row] *= np.exp(np.minimum(calibrated[value], _MAX_EXPONENT))
    utility[targets] = weights.dot(expected)
    seen[targets] = probabilities[0] if has_views else 1
    return bool(np.isfinite(outputs).all())


def find_usage(table: Ints, features: list[bytes], groups: int, usage: Floats, absent: list[int]) -> None:
    """Look up items' usage in the table of `service.items.usage`. The absent get zeros, and are listed.

    table: [rows, words], each a hash of features or 0, a bit for each group, and the costs as float32. An
    entry is in one of the `USAGE_PROBES` rows from hash % (rows − USAGE_PROBES) on, before any empty one.
    usage: [items, groups + costs].
    """
    hashes = np.fromiter(map(hash, features), np.int64, len(features))[:, None]
    probed = hashes % (len(table) - USAGE_PROBES) + np.arange(USAGE_PROBES)
    matches = table[probed, 0] == hashes
    rows = table[probed[:, 0] + matches.argmax(axis=1)]
    usage[:, :groups] = rows[:, 1:2] >> np.arange(groups) & 1
    usage[:, groups:] = rows.view(np.float32)[:, 4 : 4 + usage.shape[1] - groups]
    absent += (~matches.any(axis=1)).nonzero()[0].tolist()
    usage[absent] = 0


def total_usage(usage: Floats, totals: Floats) -> None:
    """Sum `usage`, [candidates, columns], over the candidates."""
    usage.sum(axis=0, dtype=float, out=totals)


def add_usage_prices(usage: Floats, prices: Floats, paid: Floats) -> None:
    """Add Σ usage × price to `paid`. usage: [candidates, columns]. prices: [columns]. paid: [candidates]."""
    paid += usage @ prices


def slot_scores(utility: Floats, seen: Floats, price: Floats, available: Bools, scores: Floats) -> int:
    """P(seen) × (utility − price), or -inf for a candidate that is not available. All are [candidates].

    Return the first best candidate, or the first whose score is NaN.
    """
    scores.fill(-np.inf)
    np.multiply(utility - price, seen, scores, where=available)
    return int(scores.argmax())


def choose_shortlist(
    scores: Floats, channel: Ints, limits: Ints, places: int, chosen: Bools, counts: Ints
) -> None:
    """Choose the best few candidates of each channel, then the best of the rest until `places` are filled.

    A score of -inf is never chosen, and ties go to the earlier candidate.
    limits: [2, channels], how many the first step takes, and the total at which the second step stops.
    counts: [2, channels], how many were chosen, and how many were passed over.
    """
    order = (-scores).argsort(kind="stable")[: np.count_nonzero(scores > -np.inf)]
    channels = channel.take(order)
    offered = np.bincount(channels, minlength=limits.shape[1])
    fewest, most = limits.take(channels, axis=1)
    ranks = np.empty(len(order), np.intp)
    ranks[channels.argsort(kind="stable")] = np.arange(len(order)) - (offered.cumsum() - offered).repeat(
        offered
    )
    certain = order[ranks < fewest]
    chosen.fill(False)
    chosen[certain] = True
    chosen[order[(ranks >= fewest) & (ranks < most)][: max(places - len(certain), 0)]] = True
    counts[0] = np.bincount(channel[chosen], minlength=len(offered))
    counts[1] = offered - counts[0]


def estimate_unscored(light: Floats, full: Floats, scored: Bools, channel: Ints, utility: Floats) -> None:
    """`full` where it is `scored`. Elsewhere `light`, plus the mean of full − light in the same channel."""
    differences = np.bincount(channel, np.where(scored, full - light, 0))
    shifts = differences / np.maximum(np.bincount(channel, scored), 1)
    utility[:] = np.where(scored, full, light + shifts.take(channel))
