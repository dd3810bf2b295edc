"""CAR, the Context-Aware Refinement model (Eq. 19 and 20), for all slots of a logged page at once.

CAR corrects PCR's outputs using three contexts: h_pre, the mean embedding of the items above the target and
on the session's previous page; h_can, the mean embedding of the remaining candidates; and the item placed
last. It adds the effects of the fields that the target shares with its neighbours above.
`mirec.bundle.car` is the serving implementation.
"""

import torch
from torch import Tensor, nn

from mirec.bundle.car import CROSSES
from mirec.features.encoder import Encoder
from models.network.batch import PageBatch
from models.network.embedding import EmbeddedBatch

# A neighbour's effect starts as this part of that of the neighbour one slot nearer.
_INITIAL_FADING = 0.6


class NeighbourEffects(nn.Module):
    """A linear model of what a target shares with each of the items above it.

    weight[distance, field] = fading[distance] × strength[field] + deviation[distance, field]

    All distances thus teach each field's strength together. The deviations learn more slowly, and decay.
    """

    def __init__(self, distances: int, fields: int, outputs: int) -> None:
        super().__init__()
        self.fading = nn.Parameter(_INITIAL_FADING ** torch.arange(distances, dtype=torch.float))
        self.strength = nn.Parameter(torch.zeros(fields, outputs))
        self.deviation = nn.Parameter(torch.zeros(distances, fields, outputs))

    @property
    def weight(self) -> Tensor:
        """[distances, fields, outputs]"""
        return self.fading[:, None, None] * self.strength + self.deviation

    def forward(self, shared: Tensor) -> Tensor:
        """shared: [pages, targets, distances, fields], matching keys. Result: [pages, targets, outputs]."""
        return (1 + shared.float()).log2().flatten(2) @ self.weight.flatten(0, 1)


class Car(nn.Module):
    """One hidden layer over the contexts, their crosses with the target, the viewer and PCR's outputs.

    The last layer starts at zero, so an untrained CAR changes nothing.
    """

    def __init__(self, encoder: Encoder, size: int, hidden: int) -> None:
        super().__init__()
        schema = encoder.schema
        outputs = schema.outputs
        self.has_lists = schema.has_lists
        self.hidden = nn.Linear((3 * len(CROSSES) + 3) * size + outputs, hidden)
        self.slots = nn.Embedding(schema.slots, hidden)
        self.last = nn.Linear(hidden, outputs, bias=False)
        nn.init.zeros_(self.slots.weight)
        nn.init.zeros_(self.last.weight)
        fields = len(encoder.field_keys.fields) + 1
        self.neighbours = NeighbourEffects(schema.neighbours, fields, outputs) if schema.neighbours else None

    def forward(
        self, embedded: EmbeddedBatch, batch: PageBatch, pcr: Tensor, channel_summary: Tensor
    ) -> Tensor:
        """The correction to add to PCR's outputs, [pages, targets, outputs].

        pcr: those outputs. channel_summary: V_L, PCR's summary of the channels, [pages, targets, embedding].
        """
        contexts = self._contexts(embedded, batch)
        vectors = (embedded.targets, channel_summary)
        parts = []
        for context, vector in ((contexts[c], vectors[v]) for c, v in CROSSES):
            parts += [context + vector, context * vector, context - vector]
        parts += [contexts[0], contexts[1], embedded.viewer[:, None].expand_as(channel_summary), pcr]
        correction: Tensor = self.last((self.hidden(torch.cat(parts, -1)) + self.slots(batch.slots)).relu())
        if self.neighbours is not None:
            correction = correction + self.neighbours(batch.neighbours)
        return correction

    def _contexts(self, embedded: EmbeddedBatch, batch: PageBatch) -> tuple[Tensor, Tensor, Tensor]:
        """h_pre, h_can and the item placed last, each [pages, targets, embedding].

        If a page's display order is unknown, every target is scored as if it came first.
        """
        placed = embedded.targets * batch.ordered[:, None, None]
        above_sum = placed.cumsum(1) - placed
        above_count = torch.arange(placed.shape[1], device=placed.device) * batch.ordered[:, None]
        earlier_count = batch.earlier.mask.sum(1, keepdim=True)
        h_pre = (above_sum + embedded.earlier.sum(1, True)) / (above_count + earlier_count).clamp(min=1)[
            ..., None
        ]
        remaining_count = batch.candidate_pages.bincount()[:, None] - above_count
        h_can = (embedded.candidate_sum[:, None] - above_sum) / remaining_count.clamp(min=1)[..., None]
        last_earlier = embedded.earlier.take_along_dim((earlier_count - 1).clamp(min=0)[..., None], 1)
        return h_pre, h_can * self.has_lists, torch.cat([last_earlier, placed[:, :-1]], 1)
