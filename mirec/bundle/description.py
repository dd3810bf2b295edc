"""The parts of a bundle, and what it says about itself."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from numpy.typing import NDArray

from mirec.errors import MirecError
from mirec.features.effects import AllEffects, Effects
from mirec.features.encoder import Encoder
from mirec.features.schema import Schema

DESCRIPTION_FILE, GRAPH_FILE, ARRAYS_FILE = "model.json", "pcr.onnx", "arrays.npz"

Arrays = Mapping[str, NDArray[Any]]

# Bundles and checkpoints store effects as `effects.<table>.<array>`. The names are part of both formats, so
# they are spelled out here rather than taken from the fields of `Effects`.
_EFFECT_TABLES = ("item", "viewer", "channel")
_EFFECT_ARRAYS = {
    "tokens": "tokens",
    "logits": "logits",
    "partner_effect": "company",
    "frequency": "familiarity",
}


class BundleError(MirecError):
    """A bundle is missing, damaged or unfit."""


class Architecture(Struct, frozen=True):
    embedding: int = 32
    heads: int = 2
    # Candidates from the top of each channel that the others attend to.
    list_context: int = 32
    interest_hidden: int = 16
    gate_hidden: int = 16
    pcr_hidden: tuple[int, int] = (64, 32)
    car_hidden: int = 32


class ModelDescription(Struct):
    schema: Schema
    architecture: Architecture
    # How training went: the size of the logs, and the losses on the validation slice.
    training: dict[str, int | float] = {}


def feature_arrays(encoder: Encoder, effects: AllEffects) -> dict[str, NDArray[Any]]:
    """The vocabularies and effects, named as checkpoints and bundles store them."""
    return {
        "vocabulary.item": encoder.items.vocabulary,
        "vocabulary.viewer": encoder.viewers.vocabulary,
        **{
            f"effects.{kind}.{stored}": getattr(getattr(effects, kind), field)
            for kind in _EFFECT_TABLES
            for field, stored in _EFFECT_ARRAYS.items()
        },
    }


def read_features(schema: Schema, arrays: Arrays) -> tuple[Encoder, AllEffects]:
    tables = {
        kind: Effects(
            **{field: arrays[f"effects.{kind}.{stored}"] for field, stored in _EFFECT_ARRAYS.items()}
        )
        for kind in _EFFECT_TABLES
    }
    return Encoder(schema, arrays["vocabulary.item"], arrays["vocabulary.viewer"]), AllEffects(**tables)
