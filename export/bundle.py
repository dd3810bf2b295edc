"""Writes a checkpoint's best model as a bundle."""

from pathlib import Path
from typing import NamedTuple

import msgspec

from export.parity import check_parity
from export.pcr_graph import pcr_graph
from mirec.bundle import Bundle
from mirec.bundle.description import ARRAYS_FILE, DESCRIPTION_FILE, GRAPH_FILE, feature_arrays
from mirec.bundle.folder import model_id, write_files
from mirec.bundle.light import LIGHT_WEIGHTS
from mirec.bundle.neighbours import NEIGHBOUR_WEIGHTS
from mirec.bundle.user_rows import packed_arrays
from models.training.checkpoint import Checkpoint


class Exported(NamedTuple):
    """The result of an export: the model's id, and the largest difference that `check_parity` found."""

    model: str
    difference_from_torch: float


def export_bundle(checkpoint: Checkpoint, path: Path) -> Exported:
    """Write the bundle to `path` if it scores as torch does. It passes no gate: no command calls it."""
    files, _, difference = checked_files(checkpoint)
    return Exported(write_files(path, files), difference)


def checked_files(checkpoint: Checkpoint) -> tuple[dict[str, bytes], Bundle, float]:
    """The model's files, the bundle that they load as, and its largest difference from the torch network."""
    files = bundle_files(checkpoint)
    bundle = Bundle(model_id(files), files)
    return files, bundle, check_parity(bundle, checkpoint)


def bundle_files(checkpoint: Checkpoint) -> dict[str, bytes]:
    """The content of each of the model's files, by file name."""
    description = checkpoint.description
    weights = {name: tensor.numpy() for name, tensor in checkpoint.progress.best.items()}
    calibration = {f"calibration.{name}": array for name, array in checkpoint.calibration._asdict().items()}
    if checkpoint.light is not None:
        weights[LIGHT_WEIGHTS] = checkpoint.light
    if (neighbours := checkpoint.best_network().car.neighbours) is not None:
        weights = {name: array for name, array in weights.items() if not name.startswith("car.neighbours.")}
        weights[NEIGHBOUR_WEIGHTS] = neighbours.weight.numpy()
    features = feature_arrays(checkpoint.encoder, checkpoint.effects) | checkpoint.first_shown.arrays()
    return {
        DESCRIPTION_FILE: msgspec.json.format(msgspec.json.encode(description)) + b"\n",
        GRAPH_FILE: pcr_graph(weights, description.schema, description.architecture),
        ARRAYS_FILE: packed_arrays(weights | calibration | features | checkpoint.users.arrays()),
    }
