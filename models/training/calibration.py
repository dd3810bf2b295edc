"""Calibrates the network, so that each channel's predictions sum to the outcomes observed in it.

This matters because prices compare scores across channels.
"""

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

# The validation slice alone has too few actions in a small channel, so the latest training shards are added
# until there are this many targets. The first third of the shards is never used.
_DESIRED_TARGETS = 100_000
# Prior standard deviations of the corrections. A channel without data gets no offset of its own.
_OFFSET_PRIOR_STD = 0.25
_SLOPE_PRIOR_STD = 0.05
_NEWTON_STEPS = 25
# Limits on the size of one Newton step.
_MAX_SLOPE_STEP = 0.25
_MAX_OFFSET_STEP = 0.5

# Four arrays with a row for each target: outputs, labels, whether each label is known, and channel.
_ShardPredictions = list[NDArray[Any]]


class Calibration(NamedTuple):
    """A linear correction: calibrated output = slope × output + the channel's offset."""

    # [outputs]
    slopes: Floats
    # [1 + channels, outputs]
    offsets: Floats

    @classmethod
    def identity(cls, schema: Schema) -> "Calibration":
        """The calibration that changes nothing."""
        offsets = np.zeros((1 + len(schema.channels), schema.outputs), np.float32)
        return cls(np.ones(schema.outputs, np.float32), offsets)


class Observed(NamedTuple):
    """One output's values, labels and channels, for the targets whose label is known. Each is [targets]."""

    outputs: Floats
    labels: Floats
    channels: Ints


def calibrate(network: Network, dataset: Dataset) -> Calibration:
    """Fit a slope for each probability, and an offset for each output and channel.

    Slopes are fitted on the validation slice only, because overconfidence does not show on training pages.
    """
    schema = network.schema
    calibration = Calibration.identity(network.schema)
    predicted = [_predict(network, file) for file in recent_shards(dataset)]
    validation = predicted[: len(dataset.validation)]
    for output in range(0 if schema.has_views else 1, schema.outputs):
        is_value = output > len(schema.actions)
        slope = fit_slope(_select_output(validation, output)) if validation and not is_value else 1.0
        calibration.slopes[output] = slope
        calibration.offsets[:, output] = fit_offsets(
            _select_output(predicted, output), slope, 1 + len(schema.channels), is_value=is_value
        )
    return calibration


def recent_shards(dataset: Dataset) -> list[ShardFile]:
    """The validation shards, and then as many of the latest training shards as `_DESIRED_TARGETS` needs."""
    recent = list(dataset.validation)
    for file in reversed(dataset.training[len(dataset.training) // 3 :]):
        if sum(chosen.targets for chosen in recent) < _DESIRED_TARGETS:
            recent.append(file)
    return recent


def fit_slope(observed: Observed) -> float:
    """The slope of a logistic regression of the labels on the logits, with a Gaussian prior around 1."""
    if not len(observed.outputs):
        return 1.0
    design = np.stack([observed.outputs - observed.outputs.mean(), np.ones_like(observed.outputs)], axis=1)
    precision = np.diag([_SLOPE_PRIOR_STD**-2, _OFFSET_PRIOR_STD**-2])
    change = np.zeros(2)
    for _ in range(_NEWTON_STEPS):
        expected = special.expit(observed.outputs + design @ change)
        curvature = design.T @ (design * (expected * (1 - expected))[:, None]) + precision
        gradient = design.T @ (observed.labels - expected) - precision @ change
        change += np.linalg.solve(curvature, gradient).clip(-_MAX_SLOPE_STEP, _MAX_SLOPE_STEP)
    return float(1 + change[0])


def fit_offsets(observed: Observed, slope: float, channels: int, *, is_value: bool) -> Floats:
    """Each channel's offset, [channels]: a common offset plus the channel's own.

    A channel without data, such as the unknown channel, gets only the common offset.
    """
    scaled = observed._replace(outputs=slope * observed.outputs)
    # The slope was fitted around the mean output, so the common offset's prior keeps that mean unchanged.
    pivot = (1 - slope) * observed.outputs.mean() if len(observed.outputs) else 0.0
    pooled = Observed(scaled.outputs + pivot, scaled.labels, np.zeros_like(scaled.channels))
    common = pivot + _fit_shifts(pooled, 1, is_value)
    return common + _fit_shifts(scaled._replace(outputs=scaled.outputs + common), channels, is_value)


def _fit_shifts(observed: Observed, groups: int, is_value: bool) -> Floats:
    """The most probable shift of the output in each group, by Newton's method with a Gaussian prior at 0.

    The likelihood is Poisson for a value and Bernoulli for a probability.
    """
    shifts = np.zeros(groups)
    precision = _OFFSET_PRIOR_STD**-2
    for _ in range(_NEWTON_STEPS):
        shifted = observed.outputs + shifts[observed.channels]
        expected = np.exp(shifted) if is_value else special.expit(shifted)
        variance = expected if is_value else expected * (1 - expected)
        gradient = np.bincount(observed.channels, observed.labels - expected, groups) - precision * shifts
        curvature = np.bincount(observed.channels, variance, groups) + precision
        shifts += (gradient / curvature).clip(-_MAX_OFFSET_STEP, _MAX_OFFSET_STEP)
    return shifts


def _predict(network: Network, file: ShardFile) -> _ShardPredictions:
    parts = []
    for batch, outputs in predictions(network, [file]):
        tensors = outputs, *batch.labels, batch.candidate_channels[batch.targets.indices]
        parts.append([tensor[batch.targets.mask].cpu().numpy() for tensor in tensors])
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _select_output(predicted: Sequence[_ShardPredictions], output: int) -> Observed:
    outputs, labels, known, channels = map(np.concatenate, zip(*predicted, strict=True))
    chosen = known[:, output]
    return Observed(outputs[chosen, output].astype(float), labels[chosen, output], channels[chosen])
