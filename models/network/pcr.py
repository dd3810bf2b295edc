"""The Personalized Cross-channel Ranking model, Eq. 13 to 18.

All of a page's lists lie in one row, [pages, listed], and masks keep the channels apart. Padding each
channel to the longest would cost several times as much on pages with many small channels.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from mirec.bundle.description import Architecture
from models.network.batch import Batch
from models.network.embedding import EmbeddedBatch

# Finite, since a row of nothing but −∞ gives NaN.
MASKED = -1e4
_INITIAL_DOT_WEIGHT = 0.3


class Lists(NamedTuple):
    # [pages, listed, listed]: 0 between items of one channel, MASKED elsewhere.
    apart: Tensor
    # [pages, channels, listed]: takes the mean over each channel's list.
    means: Tensor
    # [pages, channels]: 0 for the page's channels, MASKED for padding.
    absent: Tensor

    @classmethod
    def from_groups(cls, groups: Tensor) -> "Lists":
        members = groups[:, None] == torch.arange(int(groups.max()) + 1, device=groups.device)[:, None]
        sizes = members.sum(-1, keepdim=True)
        apart = (groups[:, None] != groups[..., None]) * MASKED
        return cls(apart, members / sizes.clamp(min=1), (sizes[..., 0] == 0) * MASKED)


class SelfAttention(nn.Module):
    """Multi-head attention, Eq. 13.

    Each head's W_Q W_K and W_V W_O are multiplied out first. The inputs themselves then serve as every
    head's keys and values, which spares the copies that splitting into heads takes.
    """

    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.query, self.key, self.value, self.output = (nn.Linear(size, size, bias=False) for _ in range(4))

    def forward(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """inputs, result: [..., length, embedding]. mask: [..., 1 or length, length], added to the scores."""
        return self.mix(self.weights(inputs, mask), inputs)

    def weights(self, inputs: Tensor, mask: Tensor) -> Tensor:
        """[..., length, heads, length]"""
        size = inputs.shape[-1]
        query, key = (layer.weight.view(self.heads, -1, size) for layer in (self.query, self.key))
        paired = (key.mT @ query).flatten(0, 1) / math.sqrt(size / self.heads)
        queries = functional.linear(inputs, paired).view(*inputs.shape[:-2], -1, size)
        return softmax(torch.unflatten(queries @ inputs.mT, -2, (-1, self.heads)) + mask.unsqueeze(-2))

    def mix(self, weights: Tensor, inputs: Tensor) -> Tensor:
        size = inputs.shape[-1]
        value, output = (w.reshape(self.heads, -1, size) for w in (self.value.weight, self.output.weight.T))
        mixed = (weights.flatten(-3, -2) @ inputs).view(*weights.shape[:-2], -1)
        return mixed @ (value.mT @ output).flatten(0, 1)


class Interest(nn.Module):
    """V_U, Eq. 14. A(b, e) is one hidden layer over [b, e, b ⊗ e], over the root of the history's length."""

    def __init__(self, size: int, hidden: int) -> None:
        super().__init__()
        self.hidden, self.weight = nn.Linear(3 * size, hidden), nn.Linear(hidden, 1)
        # V_U starts out close to plain pooling, which is useful from the first step.
        nn.init.normal_(self.weight.weight, std=0.04)
        nn.init.constant_(self.weight.bias, 0.3)

    def forward(self, history: Tensor, mask: Tensor, targets: Tensor) -> Tensor:
        """[pages, targets, embedding]. A batch has its pages by length of history, so parts pad little."""
        parts = []
        for behaviours, lengths, own in zip(
            *(t.chunk(3) for t in (history, mask.sum(1), targets)), strict=True
        ):
            lengths = lengths.clamp(min=1)
            behaviours = behaviours[:, : int(lengths.max())]
            parts.append(self._activations(behaviours, own) @ behaviours / lengths.sqrt()[:, None, None])
        return torch.cat(parts)

    def _activations(self, history: Tensor, targets: Tensor) -> Tensor:
        """[pages, targets, behaviours], with no [targets, behaviours, 3 × embedding] tensor on the way.

        For one behaviour a hidden unit is linear in the target, and the other way round.
        """
        of_behaviour, of_target, of_product = self.hidden.weight.chunk(3, dim=1)
        swapped = targets.shape[1] < history.shape[1]
        few, of_few, many, of_many = (
            (targets, of_target, history, of_behaviour)
            if swapped
            else (history, of_behaviour, targets, of_target)
        )
        slopes = torch.addcmul(of_many[:, None], few[:, None], of_product[:, None]).flatten(1, 2)
        offsets = functional.linear(few, of_few, self.hidden.bias).mT.flatten(1)[..., None]
        hidden = torch.baddbmm(offsets, slopes, many.mT).relu_().view(len(few), len(of_product), -1)
        weights = (self.weight.weight.expand(len(few), 1, -1) @ hidden + self.weight.bias).view(
            *few.shape[:2], -1
        )
        return weights if swapped else weights.mT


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
        weights = (importance.mT[..., None] * self.attention.weights(evolved, mask)).sum(-3, keepdim=True)
        return self.attention.mix(weights, evolved)[:, :, 0]


class Head(nn.Module):
    """The MLP of Eq. 18, which starts at zero, beside a weighted dot product of the target with the viewer
    and with V_U. An MLP alone takes many epochs to find out that two embeddings should agree.
    """

    def __init__(self, sizes: Architecture, other_inputs: int, outputs: int) -> None:
        super().__init__()
        size, hidden = sizes.embedding, sizes.pcr_hidden
        self.first, self.second = nn.Linear(5 * size + other_inputs, hidden[0]), nn.Linear(*hidden)
        self.last, self.direct = (nn.Linear(inputs, outputs, bias=False) for inputs in (hidden[1], 2 * size))
        nn.init.zeros_(self.last.weight)
        nn.init.constant_(self.direct.weight, _INITIAL_DOT_WEIGHT)

    def forward(self, viewer: Tensor, targets: Tensor, interest: Tensor, *others: Tensor) -> Tensor:
        """viewer: [pages, embedding]. The rest: [pages, targets, ...]."""
        viewer = viewer[:, None].expand_as(targets)
        products = torch.cat([viewer * targets, interest * targets], -1)
        hidden = self.hidden(torch.cat([viewer, targets, products, interest, *others], -1))
        outputs: Tensor = self.last(hidden) + self.direct(products)
        return outputs

    def hidden(self, inputs: Tensor) -> Tensor:
        return torch.relu(self.second(self.first(inputs).relu()))


class Pcr(nn.Module):
    def __init__(self, sizes: Architecture, match_width: int, outputs: int, *, has_lists: bool) -> None:
        super().__init__()
        size, self.has_lists = sizes.embedding, has_lists
        self.intra_channel = SelfAttention(size, sizes.heads)
        self.interest = Interest(size, sizes.interest_hidden)
        self.evolution = Evolution(size)
        self.inter_channel = InterChannel(size, sizes.heads, sizes.gate_hidden)
        self.head = Head(sizes, size + match_width, outputs)

    def forward(self, embedded: EmbeddedBatch, batch: Batch) -> tuple[Tensor, Tensor]:
        """Outputs [pages, targets, outputs], and V_L [pages, targets, embedding]."""
        targets = embedded.targets
        interest = self.interest(embedded.history, batch.history.mask, targets)
        # In logs of single items the list is the target itself, and would be learned as such.
        channels = torch.zeros_like(targets)
        if self.has_lists:
            lists = Lists.from_groups(batch.list_groups)
            evolved = self.evolution(self.intra_channel(embedded.lists, lists.apart), lists, interest)
            channels = self.inter_channel(evolved, lists.absent, targets)
        return embedded.prior + self.head(
            embedded.viewer, targets, interest, channels, embedded.match
        ), channels


def softmax(scores: Tensor) -> Tensor:
    """Over the last axis. On a CPU torch's own is several times slower for short rows."""
    if scores.shape[-1] >= 16:
        return scores.softmax(-1)
    return scores.movedim(-1, 0).softmax(0).movedim(0, -1)
