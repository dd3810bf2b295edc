"""Some pages of a shard as padded tensors."""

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
    """`Encoded` as tensors. `dense` holds the frequency and whatever else is a plain number."""

    rows: Tensor
    weights: Tensor
    effects: Tensor
    dense: Tensor


class Padded(NamedTuple):
    """[pages, longest]: indices, and which of them are real."""

    at: Tensor
    mask: Tensor


class Labels(NamedTuple):
    """[pages, targets, outputs]: what happened, and whether it is known."""

    values: Tensor
    known: Tensor


class Batch(NamedTuple):
    items: Entities
    viewers: Entities
    # Indices into `items`.
    history: Padded
    earlier: Padded
    earlier_channels: Tensor
    # [candidates] of all pages in a row.
    candidate_items: Tensor
    candidate_channels: Tensor
    candidate_pages: Tensor
    upstream: Tensor
    # Indices into the candidates: the top of every channel's list, and the items shown.
    lists: Padded
    targets: Padded
    # [pages, listed]: which of its page's channels an item of `lists` is from, or NO_GROUP.
    list_groups: Tensor
    # [pages]: whether the targets stand in display order.
    ordered: Tensor
    # [pages, targets, ...]
    slots: Tensor
    channel_effects: Tensor
    overlap: Tensor
    labels: Labels


def make_batch(shard: Shard, pages: Ints, list_context: int, device: torch.device | str = "cpu") -> Batch:
    """The pages come by length of history."""

    def tensor(array: NDArray[Any]) -> Tensor:
        return torch.from_numpy(array.astype(np.int64) if array.dtype.kind == "i" else array).to(device)

    def padded(at: Ints, mask: Bools) -> Padded:
        return Padded(tensor(at * mask), tensor(mask))

    pages = pages[shard["pages.history"][pages].argsort(kind="stable")]
    candidate_rows, is_candidate = _rows(shard, "candidates", pages)
    target_rows, is_target = _rows(shard, "targets", pages)
    candidates, first_candidate = candidate_rows[is_candidate], starts(is_candidate.sum(axis=1))[:, None]
    history, has_history = _column(shard, "history", "item", pages)
    earlier, has_earlier = _column(shard, "earlier", "item", pages)
    candidate_items = shard["candidates.item"][candidates]
    items = np.unique(np.concatenate([candidate_items, history[has_history], earlier[has_earlier]]))
    listed, is_listed = _pack(is_candidate & (shard["candidates.rank"][candidate_rows] < list_context))
    groups = shard["candidates.group"][np.take_along_axis(candidate_rows, listed, axis=1)]
    return Batch(
        items=Entities(*map(tensor, _entities(shard, "items", items))),
        viewers=Entities(
            *map(tensor, _entities(shard, "viewers", pages, history_size(has_history.sum(axis=1))))
        ),
        history=padded(items.searchsorted(history), has_history),
        earlier=padded(items.searchsorted(earlier), has_earlier),
        earlier_channels=tensor(_column(shard, "earlier", "channel", pages)[0]),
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
        labels=Labels(*map(tensor, _labels(shard, target_rows, is_target))),
    )


def _rows(shard: Shard, table: str, pages: Ints) -> tuple[Ints, Bools]:
    """[pages, longest]: each page's rows of a table. Padding points at row 0, and no axis is empty."""
    lengths = shard[f"pages.{table}"]
    steps = np.arange(max(1, lengths[pages].max()))
    real = steps < lengths[pages, None]
    return (starts(lengths)[pages, None] + steps) * real, real


def _column(shard: Shard, table: str, name: str, pages: Ints) -> tuple[Ints, Bools]:
    rows, real = _rows(shard, table, pages)
    return shard[f"{table}.{name}"][rows] if real.any() else rows, real


def _pack(chosen: Bools) -> tuple[Ints, Bools]:
    """Each row's chosen columns, moved to the front."""
    columns = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max()]
    return columns, np.take_along_axis(chosen, columns, axis=1)


def _entities(shard: Shard, name: str, at: Ints, *dense: NDArray[Any]) -> list[NDArray[Any]]:
    *sparse, frequency = (shard[f"{name}.{part}"][at] for part in Encoded._fields)
    return [*sparse, np.concatenate([frequency, *dense], axis=1)]


def _labels(shard: Shard, rows: Ints, real: Bools) -> tuple[NDArray[Any], Bools]:
    """Actions count where the item was seen, and values where the action was taken and had one."""
    seen = shard["targets.seen"][rows][..., None]
    actions, values = shard["targets.actions"][rows], shard["targets.values"][rows]
    known = np.concatenate([seen >= 0, np.broadcast_to(seen != 0, actions.shape), ~np.isnan(values)], axis=2)
    labels = np.concatenate([seen > 0, actions, np.nan_to_num(values)], axis=2, dtype=np.float32)
    return labels, known & real[..., None]
