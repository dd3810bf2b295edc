"""The Personalized Cross-channel Ranking model, Eq. 13 to 18.

All of a page's lists lie in one row, [pages, listed], and masks keep the channels apart. Padding each
channel to the longest would cost several times as much on pages with many small channels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from mirec.bundle.description import Architecture
from models.network.batch import Batch
from models.network.embedding import Embedded

# Finite, since a row of nothing but −∞ gives NaN.
MASKED = -1e4


class Lists(NamedTuple):
    # [pages, listed, listed]: 0 between items of one channel, MASKED elsewhere.
    apart: Tensor
    # [pages, channels, listed]: takes the mean over each channel's list.
    means: Tensor
    # [pages, channels]: 0 for the page's channels, MASKED for padding.
    absent: Tensor

    @classmethod
    def of(cls, groups: Tensor) -> "Lists":
        members = groups[:, None] == torch.arange(int(groups.max()) + 1, device=groups.device)[:, None]
        sizes = members.sum(-1, keepdim=True)
        apart = (groups[:, None] != groups[..., None]) * MASKED
        return cls(apart, members / sizes.clamp(min=1), (sizes[..., 0] == 0) * MASKED)


class SelfAttention(nn.Module):
    """Multi-head attention, Eq. 13."""

    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.output = (nn.Linear(size, size, bias=False) for _ in range(4))

    def forward(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """inputs, result: [..., length, embedding]. mask: [..., 1 or length, length], added to the scores."""
        return self.mix(self.weights(inputs, mask), inputs)

    def weights(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """[..., heads, length, length]"""
        queries, keys = self._split(self.query(inputs)), self._split(self.key(inputs))
        return softmax(queries @ keys.mT / math.sqrt(keys.shape[-1]) + mask.unsqueeze(-3))

    def mix(self, weights: Tensor, inputs: Tensor) -> Tensor:
        mixed: Tensor = self.output((weights @ self._split(self.value(inputs))).transpose(-2, -3).flatten(-2))
        return mixed

    def _split(self, projected: Tensor) -> Tensor:
        return projected.unflatten(-1, (self.heads, -1)).transpose(-2, -3)


class Interest(nn.Module):
    """V_U, Eq. 14. A(b, e) is one hidden layer over [b, e, b ⊗ e], over the root of the history's length."""

    def __init__(self, size: int, hidden: int) -> None:
        super().__init__()
        self.hidden, self.weight = nn.Linear(3 * size, hidden), nn.Linear(hidden, 1)

    def forward(self, history: Tensor, mask: Tensor, targets: Tensor) -> Tensor:
        """[pages, targets, embedding], with no [targets, behaviours, 3 × embedding] tensor on the way."""
        of_behaviour, of_target, of_product = self.hidden.weight.chunk(3, dim=1)
        by_behaviour = history @ of_behaviour.T + self.hidden.bias
        # The shorter axis is the one to expand by the hidden layer's size.
        if targets.shape[1] < history.shape[1]:
            products = (targets[:, :, None] * of_product).flatten(1, 2) @ history.mT
            hidden = products.unflatten(1, (targets.shape[1], -1)).mT
        else:
            products = targets @ (history[:, :, None] * of_product).flatten(1, 2).mT
            hidden = products.unflatten(2, (history.shape[1], -1))
        hidden = hidden + by_behaviour[:, None] + (targets @ of_target.T)[:, :, None]
        weights: Tensor = self.weight(hidden.relu_())[..., 0]
        return weights @ (history / mask.sum(1).clamp(min=1).sqrt()[:, None, None])


class Evolution(nn.Module):
    """H_s, Eq. 15, averaged over each list.

    Only one key depends on the target. So each query attends over its list once, and a target then takes
    the share sigmoid(query · its key − the list's log-sum-exp) of that query's attention.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.query, self.interest_key, self.interest_value, self.list_key, self.list_value = (
            nn.Linear(size, size, bias=False) for _ in range(5)
        )

    def forward(self, encoded: Tensor, lists: Lists, interest: Tensor) -> Tensor:
        """[pages, targets, channels, embedding]"""
        queries = self.query(encoded) / math.sqrt(encoded.shape[-1])
        scores = queries @ self.list_key(encoded).mT + lists.apart
        attended = softmax(scores) @ self.list_value(encoded)
        kept = (scores.logsumexp(-1)[:, None] - self.interest_key(interest) @ queries.mT).sigmoid()
        shares = kept[:, :, None] * lists.means[:, None]
        from_lists = (shares.flatten(1, 2) @ attended).unflatten(1, shares.shape[1:3])
        evolved: Tensor = from_lists + (1 - shares.sum(-1, True)) * self.interest_value(interest)[:, :, None]
        return evolved


class InterChannel(nn.Module):
    """V_L, Eq. 16 and 17. One MLP weighs every channel, so any number of them will do."""

    def __init__(self, size: int, heads: int, hidden: int) -> None:
        super().__init__()
        self.gate_channel, self.gate_target = nn.Linear(size, hidden, bias=False), nn.Linear(size, hidden)
        self.gate = nn.Linear(hidden, 1, bias=False)
        self.attention = SelfAttention(size, heads)

    def forward(self, evolved: Tensor, absent: Tensor, targets: Tensor) -> Tensor:
        """[pages, targets, embedding]. Weighing the attention's rows first leaves one row to mix."""
        mask = absent[:, None, None]
        hidden = (self.gate_channel(evolved) + self.gate_target(targets)[:, :, None]).relu()
        importance = softmax(self.gate(hidden).mT + mask)
        weights = (importance.mT[:, :, None] * self.attention.weights(evolved, mask)).sum(-2, keepdim=True)
        return self.attention.mix(weights, evolved)[:, :, 0]


class Head(nn.Module):
    """The MLP of Eq. 18. It starts at zero, as a correction to the prior."""

    def __init__(self, inputs: int, hidden: tuple[int, int], outputs: int) -> None:
        super().__init__()
        self.first, self.second = nn.Linear(inputs, hidden[0]), nn.Linear(*hidden)
        self.last = nn.Linear(hidden[1], outputs, bias=False)
        nn.init.zeros_(self.last.weight)

    def forward(self, *parts: Tensor) -> Tensor:
        outputs: Tensor = self.last(self.second(self.first(torch.cat(parts, -1)).relu()).relu())
        return outputs


class Pcr(nn.Module):
    def __init__(self, sizes: Architecture, match_width: int, outputs: int, *, has_lists: bool) -> None:
        super().__init__()
        size, self.has_lists = sizes.embedding, has_lists
        self.intra_channel = SelfAttention(size, sizes.heads)
        self.interest = Interest(size, sizes.interest_hidden)
        self.evolution = Evolution(size)
        self.inter_channel = InterChannel(size, sizes.heads, sizes.gate_hidden)
        self.head = Head(6 * size + match_width, sizes.pcr_hidden, outputs)

    def forward(self, embedded: Embedded, batch: Batch) -> tuple[Tensor, Tensor]:
        """Outputs [pages, targets, outputs], and V_L [pages, targets, embedding]."""
        targets, viewer = embedded.targets, embedded.viewer[:, None].expand_as(embedded.targets)
        interest = self.interest(embedded.history, batch.history.mask, targets)
        # In logs of single items the list is the target itself, and would be learned as such.
        channels = torch.zeros_like(targets)
        if self.has_lists:
            lists = Lists.of(batch.list_groups)
            evolved = self.evolution(self.intra_channel(embedded.lists, lists.apart), lists, interest)
            channels = self.inter_channel(evolved, lists.absent, targets)
        parts = viewer, viewer * targets, targets, channels, interest, interest * targets, embedded.match
        return embedded.prior + self.head(*parts), channels


def softmax(scores: Tensor) -> Tensor:
    """Over the last axis. On a CPU torch's own is slow for short rows, and exp is slow far below zero."""
    exponentials = (scores - scores.detach().amax(-1, keepdim=True)).clamp(min=-30).exp()
    return exponentials / exponentials.sum(-1, keepdim=True)
