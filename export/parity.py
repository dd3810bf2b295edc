"""Holds a bundle against the torch network that it came from, from raw features to calibrated outputs."""

import random
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np
import torch

from mirec.arrays import Floats
from mirec.bundle import Bundle, BundleError
from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from models.dataset.shards import encode_shard, plain_view
from models.evaluation.scoring import PageScorer
from models.network.batch import make_batch
from models.training.checkpoint import Checkpoint

TOLERANCE = 1e-4


class Shape(NamedTuple):
    name: str
    sizes: Sequence[int]
    history: int
    earlier: int = 0


SHAPES = (
    Shape("one candidate", [1], 1),
    Shape("one channel", [40], 7),
    Shape("an empty channel", [5, 0, 2], 3),
    Shape("no history", [3, 4], 0),
    Shape("a later page", [6, 1, 9], 12, earlier=4),
    Shape("many channels", [3] * 24, 20),
    Shape("long lists", [150, 100, 75, 25], 50),
)


def check_parity(bundle: Bundle, checkpoint: Checkpoint) -> float:
    """The largest difference at any shape. Raises if it is beyond the tolerance."""
    differences = []
    for shape in SHAPES:
        page = trial_page(checkpoint, shape)
        served, trained = PageScorer(bundle).heads_as_shown(page), torch_heads(checkpoint, page)
        differences.append(float(np.max(np.abs(served - trained) / np.maximum(trained, 1))))
        if not differences[-1] <= TOLERANCE:
            raise BundleError(
                f"the bundle was not written: with {shape.name} it differs from the trained network "
                f"by {differences[-1]:.2g}, and at most {TOLERANCE:g} is allowed"
            )
    return max(differences)


def torch_heads(checkpoint: Checkpoint, page: LoggedPage) -> Floats:
    """[shown, outputs], as `PageScorer.heads_as_shown` gives them."""
    network, schema, (slopes, offsets) = (
        checkpoint.best_network(),
        checkpoint.encoder.schema,
        checkpoint.calibration,
    )
    shard, _ = encode_shard([plain_view(page)], checkpoint.encoder, checkpoint.effects)
    batch = make_batch(shard, np.array([0]), network.sizes.list_context)
    channels = batch.candidate_channels[batch.targets.at[0]]
    outputs = network(batch)[-1, 0] * torch.from_numpy(slopes) + torch.from_numpy(offsets)[channels]
    split = 1 + len(schema.actions)
    heads = torch.cat([outputs[:, :split].sigmoid(), outputs[:, split:].exp()], 1).numpy()
    if not schema.has_views:
        heads[:, 0] = 1
    return heads


def trial_page(checkpoint: Checkpoint, shape: Shape) -> LoggedPage:
    """Real items in a made-up request. Channels beyond the model's own are unknown to it."""
    draw, schema = random.Random(shape.name), checkpoint.encoder.schema
    examples = {**checkpoint.examples, "never seen": {}}

    def items(count: int) -> LoggedItems:
        ids = draw.choices(list(examples), k=count)
        return LoggedItems(ids, [_raw(examples[item]) for item in ids])

    def viewer(source: str) -> msgspec.Raw:
        fields = (field for field in schema.viewer_fields if field.name.startswith(source))
        return _raw({field.name.removeprefix(source): draw.choice(field.knots or (0, 1)) for field in fields})

    channels = {}
    for number, size in enumerate(shape.sizes):
        name = schema.channels[number] if number < len(schema.channels) else f"unknown {number}"
        offered, scores = items(size), draw.choices([*schema.score_knots.get(name, ()), None], k=size)
        channels[name] = LoggedChannel(offered.ids, offered.features, scores)
    candidates = [Shown(name, rank) for name, channel in channels.items() for rank in range(len(channel.ids))]
    return LoggedPage(
        request_id=shape.name,
        timestamp_ms=0,
        channels=channels,
        shown=draw.sample(candidates, min(len(candidates), 12)),
        user_id="1",
        user_features=viewer("user."),
        context=viewer("context."),
        history=items(shape.history),
        earlier=items(shape.earlier),
        earlier_channels=draw.choices(list(channels), k=shape.earlier),
    )


def _raw(features: object) -> msgspec.Raw:
    return msgspec.Raw(msgspec.json.encode(features))
