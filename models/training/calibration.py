"""Makes each channel's predictions add up to what happened there, since prices compare channels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mirec.arrays import Floats, Ints
from mirec.features.schema import Schema
from models.dataset.prepare import Dataset, ShardFile
from models.network.model import Network
from models.training.loop import predictions

# The validation slice alone has too few actions in a small channel, so the pages before it help.
_ENOUGH_TARGETS = 100_000
# How far the network is believed to be off before looking: a channel without data is left as it is.
_OFFSET_SPREAD, _SLOPE_SPREAD = 0.25, 0.05
_NEWTON_STEPS = 25

# For every target: the outputs, the labels, whether each is known, and the channel.
_Rows = list[NDArray[Any]]


class Calibration(NamedTuple):
    """An output becomes slope × output + the channel's offset."""

    # [outputs]
    slopes: Floats
    # [1 + channels, outputs]
    offsets: Floats

    @classmethod
    def none(cls, schema: Schema) -> "Calibration":
        offsets = np.zeros((1 + len(schema.channels), schema.outputs), np.float32)
        return cls(np.ones(schema.outputs, np.float32), offsets)


class Observed(NamedTuple):
    """One output, wherever its label is known."""

    outputs: Floats
    labels: Floats
    channels: Ints


def calibrate(network: Network, dataset: Dataset) -> Calibration:
    """Slopes come from the validation slice alone, as overconfidence cannot show on pages trained on."""
    schema, calibration = network.schema, Calibration.none(network.schema)
    recent = list(dataset.validation)
    for file in reversed(dataset.training[len(dataset.training) // 3 :]):
        if sum(chosen.targets for chosen in recent) < _ENOUGH_TARGETS:
            recent.append(file)
    rows = [_predict(network, file) for file in recent]
    for output in range(0 if schema.has_views else 1, schema.outputs):
        is_value = output > len(schema.actions)
        slope = 1.0 if is_value else fit_slope(_observed(rows[: len(dataset.validation)], output))
        calibration.slopes[output] = slope
        calibration.offsets[:, output] = fit_offsets(
            _observed(rows, output), slope, 1 + len(schema.channels), is_value=is_value
        )
    return calibration


def fit_slope(observed: Observed) -> float:
    if not len(observed.outputs):
        return 1.0
    design = np.stack([observed.outputs - observed.outputs.mean(), np.ones_like(observed.outputs)], axis=1)
    precision, change = np.diag([_SLOPE_SPREAD**-2, _OFFSET_SPREAD**-2]), np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        expected = special.expit(observed.outputs + design @ change)
        curvature = design.T @ (design * (expected * (1 - expected))[:, None]) + precision
        gradient = design.T @ (observed.labels - expected) - precision @ change
        change += np.linalg.solve(curvature, gradient).clip(-0.25, 0.25)
    return float(1 + change[0])


def fit_offsets(observed: Observed, slope: float, channels: int, *, is_value: bool) -> Floats:
    """One offset for all, which an unknown channel gets too, then each channel's own on top."""
    scaled = observed._replace(outputs=slope * observed.outputs)
    # The slope turns about the mean output, so the common offset is believed to start from there.
    pivot = (1 - slope) * observed.outputs.mean() if len(observed.outputs) else 0.0
    pooled = Observed(scaled.outputs + pivot, scaled.labels, np.zeros_like(scaled.channels))
    common = pivot + _shifts(pooled, 1, is_value)
    return common + _shifts(scaled._replace(outputs=scaled.outputs + common), channels, is_value)


def _shifts(observed: Observed, groups: int, is_value: bool) -> Floats:
    shifts, precision = np.zeros(groups), _OFFSET_SPREAD**-2
    for _ in range(_NEWTON_STEPS):
        shifted = observed.outputs + shifts[observed.channels]
        expected = np.exp(shifted) if is_value else special.expit(shifted)
        variance = expected if is_value else expected * (1 - expected)
        gradient = np.bincount(observed.channels, observed.labels - expected, groups) - precision * shifts
        shifts += (gradient / (np.bincount(observed.channels, variance, groups) + precision)).clip(-0.5, 0.5)
    return shifts


def _predict(network: Network, file: ShardFile) -> _Rows:
    parts = []
    for batch, outputs in predictions(network, [file]):
        tensors = outputs, *batch.labels, batch.candidate_channels[batch.targets.at]
        parts.append([tensor[batch.targets.mask].cpu().numpy() for tensor in tensors])
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _observed(rows: Sequence[_Rows], output: int) -> Observed:
    outputs, labels, known, channels = map(np.concatenate, zip(*rows, strict=True))
    chosen = known[:, output]
    return Observed(outputs[chosen, output].astype(float), labels[chosen, output], channels[chosen])
