"""Checks that a bundle scores like its torch network, all the way from raw features to calibrated outputs."""

import random
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import torch

from mirec.arrays import Floats
from mirec.bundle import Bundle, BundleError
from mirec.features.schema import Field
from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from models.dataset.shards import encode_shard, unmasked_page
from models.evaluation.scoring import PageScorer
from models.network.batch import make_batch
from models.training.checkpoint import Checkpoint

# The largest difference allowed: absolute for predictions up to 1, and relative above that.
TOLERANCE = 1e-4


class RequestShape(NamedTuple):
    """The size of a trial request: candidates per channel, items in the history and on the previous page."""

    name: str
    sizes: Sequence[int]
    history: int
    earlier: int = 0


SHAPES = (
    RequestShape("one candidate", [1], 1),
    RequestShape("one channel", [40], 7),
    RequestShape("an empty channel", [5, 0, 2], 3),
    RequestShape("no history", [3, 4], 0),
    RequestShape("a later page", [6, 1, 9], 12, earlier=4),
    RequestShape("many channels", [3] * 24, 20),
    RequestShape("long lists", [150, 100, 75, 25], 50),
)


def check_parity(bundle: Bundle, checkpoint: Checkpoint) -> float:
    """The largest difference over all of `SHAPES`. Raises `BundleError` if any exceeds the tolerance."""
    differences = []
    for shape in SHAPES:
        page = trial_page(checkpoint, shape)
        served = PageScorer(bundle).heads_as_shown(page)
        trained = torch_heads(checkpoint, page)
        differences.append(float(np.max(np.abs(served - trained) / np.maximum(trained, 1))))
        if not differences[-1] <= TOLERANCE:
            raise BundleError(
                f"the bundle was not written: with {shape.name} it differs from the trained network "
                f"by {differences[-1]:.2g}, and at most {TOLERANCE:g} is allowed"
            )
    return max(differences)


def torch_heads(checkpoint: Checkpoint, page: LoggedPage) -> Floats:
    """The torch network's calibrated predictions, [shown, outputs], as in `PageScorer.heads_as_shown`."""
    network = checkpoint.best_network()
    schema = checkpoint.encoder.schema
    slopes, offsets = checkpoint.calibration
    shard, _ = encode_shard([unmasked_page(page)], checkpoint.encoder, checkpoint.effects)
    batch = make_batch(shard, np.array([0]), network.sizes.list_context)
    channels = batch.candidate_channels[batch.targets.indices[0]]
    outputs = network(batch)[-1, 0] * torch.from_numpy(slopes) + torch.from_numpy(offsets)[channels]
    split = 1 + len(schema.actions)
    heads = torch.cat([outputs[:, :split].sigmoid(), outputs[:, split:].exp()], 1).numpy()
    if not schema.has_views:
        heads[:, 0] = 1
    return heads


def trial_page(checkpoint: Checkpoint, shape: RequestShape) -> LoggedPage:
    """A made-up page of the given shape, filled with the checkpoint's example items and one unknown item.

    If the shape has more channels than the model, the extra ones get names that the model does not know.
    """
    rng = random.Random(shape.name)
    schema = checkpoint.encoder.schema
    timestamp_ms = (checkpoint.description.fitted_ms or (0, 0))[1]
    examples = {**checkpoint.examples, "never seen": {}}

    def items(count: int) -> LoggedItems:
        ids = rng.choices(list(examples), k=count)
        return LoggedItems(ids, [_raw(examples[item]) for item in ids])

    def viewer(prefix: str) -> msgspec.Raw:
        fields = (field for field in schema.viewer_fields if field.name.startswith(prefix))
        return _raw(
            {
                field.name.removeprefix(prefix): _trial_value(field, timestamp_ms / 1000, rng)
                for field in fields
            }
        )

    channels = {}
    for index, size in enumerate(shape.sizes):
        name = schema.channels[index] if index < len(schema.channels) else f"unknown {index}"
        offered = items(size)
        scores = rng.choices([*schema.score_knots.get(name, ()), None], k=size)
        channels[name] = LoggedChannel(offered.ids, offered.features, scores)
    candidates = [Shown(name, rank) for name, channel in channels.items() for rank in range(len(channel.ids))]
    return LoggedPage(
        request_id=shape.name,
        timestamp_ms=timestamp_ms,
        channels=channels,
        shown=rng.sample(candidates, min(len(candidates), 12)),
        user_id="1",
        user_features=viewer("user."),
        context=viewer("context."),
        history=items(shape.history),
        earlier=items(shape.earlier),
        earlier_channels=rng.choices(list(channels), k=shape.earlier),
    )


def _trial_value(field: Field, timestamp: float, rng: random.Random) -> object:
    if field.kind == "vector":
        return [number + rng.gauss(0, 0.1) for number in field.center]
    number = rng.choice(field.knots or (0, 1))
    return timestamp - number if field.kind == "time" else number


def _raw(features: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(features))
