"""The ablations of the paper's Table 2: PCR without CAR, and with each of its parts removed."""

from collections.abc import Callable
from functools import partial

from torch import Tensor, nn

from benchmarks.quality.networks import MakeNetwork
from mirec.bundle.description import Architecture
from mirec.features.encoder import Encoder
from models.network.batch import PageBatch
from models.network.model import Network
from models.network.pcr import MASKED, Lists, Pcr, SelfAttention


class PcrAlone(Network):
    """PCR without CAR. Each keyword names a submodule of `Pcr` and gives a factory for its replacement."""

    def __init__(
        self, encoder: Encoder, sizes: Architecture, **replaced: Callable[[Architecture], nn.Module]
    ) -> None:
        super().__init__(encoder, sizes)
        self.pcr = Pcr(
            sizes, self.embedding.match_width, self.schema.outputs, has_lists=self.schema.has_lists
        )
        for name, make in replaced.items():
            self.pcr.add_module(name, make(sizes))

    def forward(self, batch: PageBatch) -> Tensor:
        outputs: Tensor = self.pcr(self.embedding(batch), batch)[0] + self.slot_bias[batch.slots]
        return outputs[None]


class _SelfAttendedHistory(nn.Module):
    """Replaces target attention over the history (Eq. 14) with pooled self-attention."""

    def __init__(self, sizes: Architecture) -> None:
        super().__init__()
        self.attention = SelfAttention(sizes.embedding, sizes.heads)

    def forward(self, history: Tensor, mask: Tensor, targets: Tensor) -> Tensor:
        attended: Tensor = self.attention(history, ~mask[:, None] * MASKED) * mask[..., None]
        return (attended.sum(1, keepdim=True) / mask.sum(1).clamp(min=1).sqrt()[:, None, None]).expand_as(
            targets
        )


class _MeanOfList(nn.Module):
    """Replaces attention between the lists and the user's interest (Eq. 15) with each list's mean."""

    def forward(self, encoded: Tensor, lists: Lists, interest: Tensor) -> Tensor:
        """Return [pages, 1, channels, embedding]. The next layer broadcasts it over the targets."""
        return (lists.means @ encoded)[:, None]


class _Unencoded(nn.Module):
    """Replaces self-attention within a channel with the identity."""

    def forward(self, lists: Tensor, same_channel_mask: Tensor) -> Tensor:
        return lists


class _MeanOfChannels(nn.Module):
    """Replaces attention between channels with the mean over the page's channels."""

    def forward(self, evolved: Tensor, empty_channel_mask: Tensor, targets: Tensor) -> Tensor:
        return (empty_channel_mask.softmax(1)[:, None, :, None] * evolved).sum(2)


# Ablations of the list layers. They have no effect on logs of single items.
LIST_ABLATIONS: dict[str, MakeNetwork] = {
    "PCR†": partial(PcrAlone, evolution=lambda _: _MeanOfList()),
    "PCR w/o IntraCE": partial(PcrAlone, intra_channel=lambda _: _Unencoded()),
    "PCR w/o InterCE": partial(PcrAlone, inter_channel=lambda _: _MeanOfChannels()),
}
ABLATIONS: dict[str, MakeNetwork] = {
    "PCR*": partial(PcrAlone, interest=_SelfAttendedHistory),
    **LIST_ABLATIONS,
    "PCR": PcrAlone,
}
