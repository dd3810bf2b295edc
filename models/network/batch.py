"""Builds a batch of padded tensors from some of a shard's pages."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mirec.arrays import Bools, Ints
from mirec.features.encoder import Encoded, history_size
from models.dataset.shards import Shard, starts

NO_GROUP = -1


class Entities(NamedTuple):
    """`Encoded` items or viewers as tensors. `dense` holds the frequency, and a viewer's history size."""

    rows: Tensor
    weights: Tensor
    effects: Tensor
    dense: Tensor


class Padded(NamedTuple):
    """Lists of indices, padded to one length. Both tensors are [pages, longest].

    `mask` is false for padding.
    """

    indices: Tensor
    mask: Tensor


class Labels(NamedTuple):
    """The true outcomes, and whether each is known. Both are [pages, targets, outputs]."""

    values: Tensor
    known: Tensor


class PageBatch(NamedTuple):
    """The network's inputs and labels for some pages."""

    items: Entities
    viewers: Entities
    # Indices into `items`.
    history: Padded
    earlier: Padded
    earlier_channels: Tensor
    # [candidates, ...]: the candidates of all pages, concatenated.
    candidate_items: Tensor
    candidate_channels: Tensor
    candidate_pages: Tensor
    upstream: Tensor
    # Indices into the candidates: the top of every channel's list, and the items shown.
    lists: Padded
    targets: Padded
    # [pages, listed]: which of its page's channels an item of `lists` is from, or NO_GROUP.
    list_groups: Tensor
    # [pages]: whether the targets are in display order.
    ordered: Tensor
    # [pages, targets, ...]
    slots: Tensor
    channel_effects: Tensor
    overlap: Tensor
    pairs: Tensor
    taste: Tensor
    neighbours: Tensor
    labels: Labels


def make_batch(shard: Shard, pages: Ints, list_context: int, device: torch.device | str = "cpu") -> PageBatch:
    """Gather the given pages of a shard into a batch, sorted by the length of their history."""

    def tensor(array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array.astype(np.int64) if array.dtype.kind == "i" else array).to(device)

    def padded(indices: Ints, mask: Bools) -> Padded:
        return Padded(tensor(indices * mask), tensor(mask))

    pages = pages[shard["pages.history"][pages].argsort(kind="stable")]
    candidate_rows, is_candidate = _padded_rows(shard, "candidates", pages)
    target_rows, is_target = _padded_rows(shard, "targets", pages)
    candidates = candidate_rows[is_candidate]
    first_candidate = starts(is_candidate.sum(axis=1))[:, None]
    history, has_history = _padded_column(shard, "history", "item", pages)
    earlier, has_earlier = _padded_column(shard, "earlier", "item", pages)
    candidate_items = shard["candidates.item"][candidates]
    items = np.unique(np.concatenate([candidate_items, history[has_history], earlier[has_earlier]]))
    listed, is_listed = _true_columns(
        is_candidate & (shard["candidates.rank"][candidate_rows] < list_context)
    )
    groups = shard["candidates.group"][np.take_along_axis(candidate_rows, listed, axis=1)]
    return PageBatch(
        items=Entities(*map(tensor, _entities(shard, "items", items))),
        viewers=Entities(
            *map(tensor, _entities(shard, "viewers", pages, history_size(has_history.sum(axis=1))))
        ),
        history=padded(items.searchsorted(history), has_history),
        earlier=padded(items.searchsorted(earlier), has_earlier),
        earlier_channels=tensor(_padded_column(shard, "earlier", "channel", pages)[0]),
        candidate_items=tensor(items.searchsorted(candidate_items)),
        candidate_channels=tensor(shard["candidates.channel"][candidates]),
        candidate_pages=tensor(is_candidate.nonzero()[0]),
        upstream=tensor(shard["candidates.upstream"][candidates]),
        lists=padded(first_candidate + listed, is_listed),
        targets=padded(first_candidate + shard["targets.candidate"][target_rows], is_target),
        list_groups=tensor(np.where(is_listed, groups, NO_GROUP)),
        ordered=tensor(shard["pages.ordered"][pages] > 0),
        slots=tensor(shard["targets.slot"][target_rows]),
        channel_effects=tensor(shard["targets.channel_effects"][target_rows]),
        overlap=tensor(shard["targets.overlap"][target_rows]),
        pairs=tensor(shard["targets.pairs"][target_rows]),
        taste=tensor(shard["targets.taste"][target_rows]),
        neighbours=tensor(shard["targets.neighbours"][target_rows]),
        labels=Labels(*map(tensor, _labels(shard, target_rows, is_target))),
    )


def _padded_rows(shard: Shard, table: str, pages: Ints) -> tuple[Ints, Bools]:
    """Each page's row numbers in one of the shard's tables, and their mask. Both are [pages, longest].

    Padding points at row 0. `longest` is at least 1, so that no axis is empty.
    """
    lengths = shard[f"pages.{table}"]
    offsets = np.arange(max(1, lengths[pages].max()))
    mask = offsets < lengths[pages, None]
    return (starts(lengths)[pages, None] + offsets) * mask, mask


def _padded_column(shard: Shard, table: str, name: str, pages: Ints) -> tuple[Ints, Bools]:
    """Each page's values in one column of a table, and their mask. Both are [pages, longest]."""
    rows, mask = _padded_rows(shard, table, pages)
    return shard[f"{table}.{name}"][rows] if mask.any() else rows, mask


def _true_columns(chosen: Bools) -> tuple[Ints, Bools]:
    """For each row, the indices of its true columns moved to the front, and their mask."""
    columns = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    return columns, np.take_along_axis(chosen, columns, axis=1)


def _entities(shard: Shard, name: str, indices: Ints, *dense: NDArray[Any]) -> list[NDArray[Any]]:
    """The arrays of `Entities` for the chosen rows of the shard's `name` table."""
    *sparse, frequency = (shard[f"{name}.{part}"][indices] for part in Encoded._fields)
    return [*sparse, np.concatenate([frequency, *dense], axis=1)]


def _labels(shard: Shard, rows: Ints, mask: Bools) -> tuple[NDArray[Any], Bools]:
    """The arrays of `Labels`.

    An action's label is known unless the item went unseen. A value's label is known if the action was taken
    and carried a value.
    """
    seen = shard["targets.seen"][rows][..., None]
    actions = shard["targets.actions"][rows]
    values = shard["targets.values"][rows]
    known = np.concatenate([seen >= 0, np.broadcast_to(seen != 0, actions.shape), ~np.isnan(values)], axis=2)
    labels = np.concatenate([seen > 0, actions, np.nan_to_num(values)], axis=2, dtype=np.float32)
    return labels, known & mask[..., None]
