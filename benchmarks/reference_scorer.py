"""Scores a request with `benchmarks.reference_model`, recomputing the contexts from scratch at every slot."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Floats
from mirec.bundle import Bundle, ScoringRequest
from mirec.bundle.pcr import one_thread_session

# Takes arrays in the order of a reference module's `forward`, and returns its results.
Model = Callable[..., list[NDArray[Any]]]


class Reference(NamedTuple):
    """Replaces `Bundle.scorer` with the reference models. The bundle still embeds the features."""

    bundle: Bundle
    pcr: Model
    car: Model

    @classmethod
    def from_onnx(cls, bundle: Bundle, folder: Path) -> "Reference":
        return cls(bundle, _onnx_model(folder / "pcr.onnx"), _onnx_model(folder / "car.onnx"))

    def scorer(self, request: ScoringRequest, weights: Mapping[str, float]) -> "ReferenceScorer":
        return ReferenceScorer(self, request, weights)


class ReferenceScorer:
    """The `SlotScorer` for one request. `benchmarks.reference_model` explains the paper's symbols."""

    def __init__(self, reference: Reference, request: ScoringRequest, weights: Mapping[str, float]) -> None:
        bundle = reference.bundle
        self._car = reference.car
        self._weights = weights
        self._schema = bundle.description.schema
        self._inputs = bundle.embed(request)
        inputs = self._inputs
        listed = np.arange(max(inputs.sizes)) < np.array(inputs.sizes)[:, None]
        lists = np.zeros((*listed.shape, inputs.candidates.shape[1]), np.float32)
        lists[listed] = inputs.candidates
        self._y_pcr, self._v_l = reference.pcr(
            inputs.candidates, inputs.match, lists, listed.astype(np.float32), inputs.history, inputs.viewer
        )
        self._slopes = bundle.arrays["calibration.slopes"]
        self._offsets = bundle.arrays["calibration.offsets"][inputs.channel_rows]
        self._placed = list(inputs.earlier) if self._schema.slots > 1 else []
        assert inputs.keys is not None, "the model must have been trained on pages"
        self._keys = inputs.keys
        self._field_keys = bundle.embed.field_keys
        # What each candidate shares with each of the last few items placed, nearest first.
        shape = len(inputs.candidates), self._schema.neighbours, len(self._field_keys.fields) + 1
        self._shared = np.zeros(shape, np.float32)
        for keys in () if inputs.earlier_keys is None else inputs.earlier_keys:
            self._add_neighbour(keys)
        self._remaining = np.ones(len(inputs.candidates), bool)
        self.pointwise = self._utility_and_seen(self._y_pcr)[0]

    def score(self, slot: int) -> tuple[Floats, Floats]:
        candidates = self._inputs.candidates
        # The rows are h_pre, h_can and the item placed last.
        contexts = np.zeros((3, candidates.shape[1]), np.float32)
        if self._placed:
            contexts[0] = np.mean(self._placed, axis=0)
            contexts[2] = self._placed[-1]
        if self._schema.has_lists:
            contexts[1] = candidates[self._remaining].mean(axis=0)
        slot_index = np.array([min(slot, self._schema.slots - 1)])
        viewer = self._inputs.viewer
        (y_car,) = self._car(candidates, self._v_l, self._y_pcr, contexts, viewer, slot_index, self._shared)
        return self._utility_and_seen(y_car)

    def place(self, candidate: int) -> None:
        if self._schema.slots > 1:
            self._placed.append(self._inputs.candidates[candidate])
            self._remaining[candidate] = False
            self._add_neighbour(self._keys[candidate])

    def _add_neighbour(self, keys: Floats) -> None:
        self._shared = np.roll(self._shared, 1, axis=1)
        self._shared[:, 0] = self._field_keys.shared(self._keys, keys[None])

    def _utility_and_seen(self, logits: Floats) -> tuple[Floats, Floats]:
        schema = self._schema
        calibrated = (self._slopes * logits + self._offsets).T
        seen, *probabilities = 1 / (1 + np.exp(-calibrated[: 1 + len(schema.actions)]))
        log_values = zip(schema.mean_values.items(), calibrated[1 + len(schema.actions) :], strict=True)
        values = {action: mean * np.exp(log_value) for (action, mean), log_value in log_values}
        terms = [
            self._weights.get(action, 0) * probability * values.get(action, 1)
            for action, probability in zip(schema.actions, probabilities, strict=True)
        ]
        return np.sum(terms, axis=0), seen if schema.has_views else np.ones_like(seen)


def _onnx_model(path: Path) -> Model:
    session = one_thread_session(path.read_bytes())
    names = [declared.name for declared in session.get_inputs()]
    return lambda *arrays: list(session.run(None, dict(zip(names, arrays, strict=True))))
