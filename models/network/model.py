"""The complete network: the embedding layer, PCR and CAR."""

import torch
from torch import Tensor, nn

from mirec.arrays import Floats
from mirec.bundle.description import Architecture
from mirec.features.encoder import Encoder
from models.network.batch import PageBatch
from models.network.car import Car
from models.network.embedding import EmbeddingLayer
from models.network.pcr import Pcr


class Network(nn.Module):
    """The base class of the networks that `Trainer` fits.

    It holds the embedding layer, and a bias for each slot, which keeps position bias out of the embeddings. A
    subclass's `forward` returns [stages, pages, targets, outputs]. Every stage is trained, and the last one
    is served.
    """

    def __init__(self, encoder: Encoder, sizes: Architecture) -> None:
        super().__init__()
        self.schema = encoder.schema
        self.sizes = sizes
        self.embedding = EmbeddingLayer(encoder, sizes.embedding)
        self.slot_bias = nn.Parameter(torch.zeros(self.schema.slots, self.schema.outputs))

    @torch.no_grad()
    def start_from(self, base_outputs: Floats) -> None:
        """Set the biases so that the network starts from the logs' averages, [slots, outputs]."""
        self.embedding.prior.bias.copy_(torch.from_numpy(base_outputs.mean(axis=0)))
        self.slot_bias.copy_(torch.from_numpy(base_outputs - base_outputs.mean(axis=0)))


class PcrCarNetwork(Network):
    """The served network. Its stages are PCR alone, and PCR with CAR's correction."""

    def __init__(self, encoder: Encoder, sizes: Architecture) -> None:
        super().__init__(encoder, sizes)
        schema = self.schema
        self.pcr = Pcr(sizes, self.embedding.match_width, schema.outputs, has_lists=schema.has_lists)
        self.car = Car(encoder, sizes.embedding, sizes.car_hidden)

    def forward(self, batch: PageBatch) -> Tensor:
        embedded = self.embedding(batch)
        pointwise, channel_summary = self.pcr(embedded, batch)
        in_context = pointwise + self.car(embedded, batch, pointwise, channel_summary)
        return torch.stack([pointwise, in_context]) + self.slot_bias[batch.slots]
