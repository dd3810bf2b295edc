"""Checkpoints: a training run saved in one file, with enough to export its best model or to resume it."""

import io
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import torch

from mirec.arrays import Floats
from mirec.atomic_write import atomic_write
from mirec.bundle.description import ModelDescription, feature_arrays, read_features
from mirec.bundle.folder import FORMAT_VERSION, write_lock
from mirec.bundle.light import LIGHT_WEIGHTS
from mirec.errors import InvalidInputError, require_version
from mirec.features.effects import AllEffects
from mirec.features.encoder import Encoder
from mirec.features.first_shown import FirstShown
from mirec.features.known_users import KnownUsers
from mirec.logs.reading import ALL_TIME, TimeRange
from models.dataset.actions import ActionChoice
from models.dataset.fields import Override
from models.network.model import PcrCarNetwork
from models.training.calibration import Calibration
from models.training.loop import TrainingProgress


class TrainingSource(msgspec.Struct):
    """The inputs that a run started with. A resumed run reuses them, even if the logs have grown since."""

    pages: int
    seed: int
    overrides: dict[str, Override]
    # The `LogProfile.fingerprint` of those pages.
    fingerprint: int = 0
    span: TimeRange = ALL_TIME
    actions: ActionChoice = ActionChoice()
    # Where the logs were, for `mirec export` to judge the model on. None in a checkpoint that predates it.
    logs: str | None = None


class _CheckpointMetadata(msgspec.Struct):
    """The part of a checkpoint that is stored as JSON, under the key "facts"."""

    description: ModelDescription
    source: TrainingSource
    examples: dict[str, dict[str, Any]]


@dataclass
class Checkpoint:
    """The state of a training run."""

    description: ModelDescription
    source: TrainingSource
    encoder: Encoder
    effects: AllEffects
    examples: dict[str, dict[str, Any]]
    progress: TrainingProgress
    calibration: Calibration
    trainer_state: dict[str, Any]
    first_shown: FirstShown
    users: KnownUsers
    # The light scorer's weights. None until training has finished, and in checkpoints that predate it.
    light: Floats | None = None

    def best_network(self) -> PcrCarNetwork:
        """The network with the weights that had the lowest validation loss, ready for inference."""
        network = PcrCarNetwork(self.encoder, self.description.architecture)
        network.load_state_dict(self.progress.best)
        return network.eval().requires_grad_(False)


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    arrays = feature_arrays(checkpoint.encoder, checkpoint.effects) | checkpoint.calibration._asdict()
    arrays |= checkpoint.first_shown.arrays() | checkpoint.users.arrays()
    if checkpoint.light is not None:
        arrays[LIGHT_WEIGHTS] = checkpoint.light
    metadata = _CheckpointMetadata(checkpoint.description, checkpoint.source, checkpoint.examples)
    content = {
        "version": FORMAT_VERSION,
        "facts": msgspec.json.encode(metadata).decode(),
        "arrays": {name: torch.from_numpy(array) for name, array in arrays.items()},
        "losses": checkpoint.progress.losses,
        "best": checkpoint.progress.best,
        "trainer": checkpoint.trainer_state,
    }
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with write_lock(path.parent), atomic_write(path) as file:
        file.write(buffer.getvalue())


def load_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint. Only tensors and plain values are unpickled, so the file cannot run code."""
    if not path.is_file():
        raise InvalidInputError(f"there is no checkpoint file at {path}")
    try:
        content = dict(torch.load(io.BytesIO(path.read_bytes()), map_location="cpu", weights_only=True))
        require_version(f"checkpoint {path}", found=content["version"], supported=FORMAT_VERSION)
        metadata = msgspec.json.decode(content["facts"], type=_CheckpointMetadata)
        arrays = {name: tensor.numpy() for name, tensor in content["arrays"].items()}
        return Checkpoint(
            metadata.description,
            metadata.source,
            *read_features(metadata.description.schema, arrays),
            metadata.examples,
            TrainingProgress(content["losses"], content["best"]),
            Calibration(arrays["slopes"], arrays["offsets"]),
            content["trainer"],
            FirstShown.from_arrays(arrays),
            KnownUsers.from_arrays(arrays),
            arrays.get(LIGHT_WEIGHTS),
        )
    except (pickle.UnpicklingError, EOFError, RuntimeError, LookupError, TypeError, ValueError):
        raise InvalidInputError(f"{path} is damaged, or is not a checkpoint from mirec train") from None
