"""A direct transcription of the paper's equations, run on a bundle's weights.

It covers PCR (Personalized Cross-Channel Ranking) and CAR (Context-Aware Refinement). Nothing is folded or
shared between targets: Eq. 14 builds its [targets, behaviours, 3d] tensor, Eq. 15 attends once for every
target, and CAR concatenates its input H_all for every slot. The tests compare the served model with this,
and the speed benchmark serves it as the straightforward build.

Variables are named after the paper's symbols, and d is the embedding size:

    e_i, e_u        the embeddings of the targets (the candidates being scored), and of the user and context
    e_b, e_l        the embeddings of the user's history (behaviours), and of each channel's list
    v_u, v_l        V_U and V_L: the history, and all channels' lists, summarised for each target
    h_s, w_ch       each channel's list combined with V_U, and the channel's weight
    h_pre, h_can    the mean embeddings of the items already placed, and of the remaining candidates
    y_pcr           PCR's outputs

    python -m benchmarks.reference_model BUNDLE FOLDER [--whole-lists]

writes pcr.onnx and car.onnx, which `benchmarks.reference_scorer` runs without torch.
"""

import argparse
import math
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor, nn

from mirec.bundle import load_bundle
from mirec.bundle.description import ModelDescription
from mirec.bundle.neighbours import NEIGHBOUR_WEIGHTS


class _Equations(nn.Module):
    """The base of both reference models, which applies a bundle's linear layers by name."""

    def __init__(self, weights: Mapping[str, Tensor], description: ModelDescription) -> None:
        super().__init__()
        self.weights = weights
        self.sizes = description.architecture
        self.schema = description.schema

    def linear(self, name: str, inputs: Tensor) -> Tensor:
        return nn.functional.linear(inputs, self.weights[f"{name}.weight"], self.weights.get(f"{name}.bias"))


class ReferencePcr(_Equations):
    """PCR, Eq. 13 to 18."""

    def __init__(
        self, weights: Mapping[str, Tensor], description: ModelDescription, *, whole_lists: bool
    ) -> None:
        """With `whole_lists`, attend over all candidates as the paper does, not each channel's top 32."""
        super().__init__(weights, description)
        self.whole_lists = whole_lists

    def forward(
        self, e_i: Tensor, match: Tensor, e_l: Tensor, listed: Tensor, e_b: Tensor, e_u: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Y_PCR's logits [targets, outputs] and V_L [targets, d].

        e_i: [targets, d]. match: [targets, width]. e_l: [channels, longest, d], and listed: [channels,
        longest], 0 for padding. e_b: [behaviours, d], a row of zeros for none. e_u: [1, d].
        """
        if not self.whole_lists:
            e_l = e_l[:, : self.sizes.list_context]
            listed = listed[:, : self.sizes.list_context]
        v_u = self.eq14(e_b, e_i)
        v_l = torch.zeros_like(e_i)
        if self.schema.has_lists:
            encoded = self.eq13("pcr.intra_channel", e_l, listed[:, None, None])
            v_l = self.eq16_17(self.eq15(encoded, listed, v_u), e_i)
        return self.eq18(e_u.expand_as(e_i), e_i, v_l, v_u, match), v_l

    def eq13(self, name: str, inputs: Tensor, present: Tensor | None = None) -> Tensor:
        """Multi-head self-attention over [batch, length, d]."""
        query, key, value = (
            torch.unflatten(self.linear(f"{name}.{part}", inputs), 2, (self.sizes.heads, -1)).transpose(1, 2)
            for part in ("query", "key", "value")
        )
        return self.linear(
            f"{name}.output", _attention(query, key, value, present).transpose(1, 2).flatten(2)
        )

    def eq14(self, e_b: Tensor, e_i: Tensor) -> Tensor:
        """V_U: [targets, d], a weighted sum of the history."""
        b = e_b.expand(e_i.shape[0], -1, -1)
        e = e_i[:, None].expand(-1, e_b.shape[0], -1)
        hidden = self.linear("pcr.interest.hidden", torch.cat([b, e, b * e], 2)).relu()
        w = self.linear("pcr.interest.weight", hidden) / torch.ones_like(e_b[:, 0]).sum().sqrt()
        return (w * b).sum(1)

    def eq15(self, encoded: Tensor, listed: Tensor, v_u: Tensor) -> Tensor:
        """H_s: [targets, channels, d], the mean over each list."""

        def joined(kind: str) -> Tensor:
            from_interest = self.linear(f"pcr.evolution.interest_{kind}", v_u)[:, None, None]
            from_lists = self.linear(f"pcr.evolution.list_{kind}", encoded)[None]
            shape = v_u.shape[0], encoded.shape[0], -1, -1
            return torch.cat([from_interest.expand(shape), from_lists.expand(shape)], 2)

        present = torch.cat([torch.ones_like(listed[:, :1]), listed], 1)[:, None]
        h_s = _attention(self.linear("pcr.evolution.query", encoded), joined("key"), joined("value"), present)
        return (h_s * listed[..., None]).sum(2) / listed.sum(1, keepdim=True)

    def eq16_17(self, h_s: Tensor, e_i: Tensor) -> Tensor:
        """V_L: [targets, d], a weighted sum of the channels after self-attention."""
        gate = "pcr.inter_channel.gate"
        hidden = self.linear(f"{gate}_channel", h_s) + self.linear(f"{gate}_target", e_i)[:, None]
        w_ch = self.linear(gate, hidden.relu()).softmax(1)
        return (w_ch * self.eq13("pcr.inter_channel.attention", h_s)).sum(1)

    def eq18(self, e_u: Tensor, e_i: Tensor, v_l: Tensor, v_u: Tensor, match: Tensor) -> Tensor:
        """Y_PCR's logits: [targets, outputs]."""
        products = torch.cat([e_u * e_i, v_u * e_i], 1)
        inputs = torch.cat([e_u, e_i, products, v_u, v_l, match], 1)
        hidden = self.linear("pcr.head.second", self.linear("pcr.head.first", inputs).relu()).relu()
        linear = self.linear("embedding.prior", match) + self.linear("pcr.head.direct", products)
        return linear + self.linear("pcr.head.last", hidden)


class ReferenceCar(_Equations):
    """CAR, Eq. 19 and 20, for one slot, and our effects of neighbours."""

    def forward(
        self,
        e_i: Tensor,
        v_l: Tensor,
        y_pcr: Tensor,
        contexts: Tensor,
        e_u: Tensor,
        slot: Tensor,
        shared: Tensor,
    ) -> Tensor:
        """Y_CAR's logits, [targets, outputs].

        contexts: [3, d], which are h_pre, h_can and the item placed last. slot: [1]. shared: [targets,
        distances, fields], the keys that each target has in common with each of its neighbours above.
        """
        h_pre, h_can, h_last = (context.expand_as(e_i) for context in contexts.unbind())
        crosses = (
            _eq19(h_pre, e_i),
            _eq19(h_can, e_i),
            _eq19(h_can, v_l),
            _eq19(h_pre, v_l),
            _eq19(h_last, e_i),
        )
        h_all = torch.cat([*crosses, h_pre, h_can, e_u.expand_as(e_i), y_pcr], 1)
        hidden = (self.linear("car.hidden", h_all) + self.weights["car.slots.weight"][slot]).relu()
        neighbours = (1 + shared).log2().flatten(1) @ self.weights[NEIGHBOUR_WEIGHTS].flatten(0, 1)
        return y_pcr + self.linear("car.last", hidden) + neighbours + self.weights["slot_bias"][slot]


def _eq19(context: Tensor, vector: Tensor) -> Tensor:
    return torch.cat([context + vector, context * vector, context - vector], 1)


def _attention(query: Tensor, key: Tensor, value: Tensor, present: Tensor | None) -> Tensor:
    """Scaled dot-product attention. Keys where `present` is 0 are masked by subtracting 1e4."""
    scores = query @ key.transpose(-1, -2) / math.sqrt(query.shape[-1])
    return (scores if present is None else scores + (present - 1) * 1e4).softmax(-1) @ value


def reference_models(bundle: Path, *, whole_lists: bool) -> tuple[ReferencePcr, ReferenceCar]:
    loaded = load_bundle(bundle)
    weights = {name: torch.from_numpy(array) for name, array in loaded.arrays.items()}
    description = loaded.description
    return ReferencePcr(weights, description, whole_lists=whole_lists), ReferenceCar(weights, description)


def export_reference(bundle: Path, folder: Path, *, whole_lists: bool) -> None:
    """Write pcr.onnx and car.onnx to `folder`, traced by torch's standard exporter."""
    pcr, car = reference_models(bundle, whole_lists=whole_lists)
    size = pcr.sizes.embedding
    width = pcr.weights["embedding.prior.weight"].shape[1]
    pcr_inputs = {
        "e_i": (torch.zeros(90, size), {0: "targets"}),
        "match": (torch.zeros(90, width), {0: "targets"}),
        "e_l": (torch.zeros(3, 40, size), {0: "channels", 1: "longest"}),
        "listed": (torch.ones(3, 40), {0: "channels", 1: "longest"}),
        "e_b": (torch.zeros(7, size), {0: "behaviours"}),
        "e_u": (torch.zeros(1, size), {}),
    }
    car_inputs = {
        "e_i": (torch.zeros(90, size), {0: "targets"}),
        "v_l": (torch.zeros(90, size), {0: "targets"}),
        "y_pcr": (torch.zeros(90, pcr.schema.outputs), {0: "targets"}),
        "contexts": (torch.zeros(3, size), {}),
        "e_u": (torch.zeros(1, size), {}),
        "slot": (torch.zeros(1, dtype=torch.int64), {}),
        "shared": (torch.zeros(90, *pcr.weights[NEIGHBOUR_WEIGHTS].shape[:2]), {0: "targets"}),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, model, inputs in (("pcr", pcr, pcr_inputs), ("car", car, car_inputs)):
        examples, shapes = zip(*inputs.values(), strict=True)
        path = folder / f"{name}.onnx"
        torch.onnx.export(
            model.eval(), examples, path, dynamic_shapes=shapes, external_data=False, verbose=False
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Export the paper's equations, as written, to ONNX.")
    parser.add_argument("bundle", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--whole-lists", action="store_true", help="attend over every candidate of a channel")
    arguments = parser.parse_args()
    export_reference(arguments.bundle, arguments.folder, whole_lists=arguments.whole_lists)
