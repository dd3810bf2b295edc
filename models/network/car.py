"""The Context-Aware Refinement model, Eq. 19 and 20, for every slot of the logged order at once."""

import torch
from torch import Tensor, nn

from mirec.bundle.car import CROSSES
from models.network.batch import Batch
from models.network.embedding import EmbeddedBatch


class Car(nn.Module):
    def __init__(self, size: int, hidden: int, outputs: int, slots: int, *, has_lists: bool) -> None:
        super().__init__()
        self.has_lists = has_lists
        self.hidden = nn.Linear((3 * len(CROSSES) + 3) * size + outputs, hidden)
        self.slots = nn.Embedding(slots, hidden)
        self.last = nn.Linear(hidden, outputs, bias=False)
        nn.init.zeros_(self.slots.weight)
        nn.init.zeros_(self.last.weight)

    def forward(self, embedded: EmbeddedBatch, batch: Batch, pcr: Tensor, channels: Tensor) -> Tensor:
        """The correction to PCR's outputs, [pages, targets, outputs]."""
        contexts, vectors = self._contexts(embedded, batch), (embedded.targets, channels)
        parts = []
        for context, vector in ((contexts[c], vectors[v]) for c, v in CROSSES):
            parts += [context + vector, context * vector, context - vector]
        parts += [contexts[0], contexts[1], embedded.viewer[:, None].expand_as(channels), pcr]
        correction: Tensor = self.last((self.hidden(torch.cat(parts, -1)) + self.slots(batch.slots)).relu())
        return correction

    def _contexts(self, embedded: EmbeddedBatch, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """A page whose order is unknown has every target scored as if it came first."""
        placed = embedded.targets * batch.ordered[:, None, None]
        above_sum = placed.cumsum(1) - placed
        above = torch.arange(placed.shape[1], device=placed.device) * batch.ordered[:, None]
        earlier = batch.earlier.mask.sum(1, keepdim=True)
        previous = (above_sum + embedded.earlier.sum(1, True)) / (above + earlier).clamp(min=1)[..., None]
        left = batch.candidate_pages.bincount()[:, None] - above
        remaining = (embedded.candidate_sum[:, None] - above_sum) / left.clamp(min=1)[..., None]
        last_earlier = embedded.earlier.take_along_dim((earlier - 1).clamp(min=0)[..., None], 1)
        return previous, remaining * self.has_lists, torch.cat([last_earlier, placed[:, :-1]], 1)
