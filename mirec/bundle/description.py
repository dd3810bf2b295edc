"""The names of a bundle's files and arrays, and the description of the model that it holds."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct
from numpy.typing import NDArray

from mirec.errors import MirecError
from mirec.features.effects import AllEffects, Effects
from mirec.features.encoder import Encoder
from mirec.features.schema import Schema

DESCRIPTION_FILE = "model.json"
GRAPH_FILE = "pcr.onnx"
ARRAYS_FILE = "arrays.npz"

Arrays = Mapping[str, NDArray[Any]]

# Bundles and checkpoints store effects as `effects.<table>.<array>`. These names are part of both formats, so
# they are spelled out here rather than taken from the fields of `Effects`.
_EFFECT_TABLES = ("item", "viewer", "channel")
# Maps each field of `Effects` to its stored name.
_EFFECT_ARRAYS = {
    "tokens": "tokens",
    "logits": "logits",
    "partner_effect": "company",
    "frequency": "familiarity",
}


class BundleError(MirecError):
    """A bundle is missing, damaged or unusable."""


class Architecture(Struct, frozen=True):
    """The sizes of the network's layers."""

    embedding: int = 32
    heads: int = 2
    # How many candidates from the top of each channel's list take part in attention.
    list_context: int = 32
    interest_hidden: int = 16
    gate_hidden: int = 16
    pcr_hidden: tuple[int, int] = (64, 32)
    car_hidden: int = 32


class ModelDescription(Struct):
    """The content of a bundle's model.json."""

    schema: Schema
    architecture: Architecture
    # Statistics of the training run, such as the size of the logs and the validation losses.
    training: dict[str, int | float] = {}
    # The features and the actions of the logs that the model does not use, each with the reason.
    ignored_features: dict[str, str] = {}
    ignored_actions: dict[str, str] = {}

    @property
    def fitted_ms(self) -> tuple[int, int] | None:
        """The times of the first and last page that it was fitted on. None in a bundle that predates them."""
        if "last_page_ms" not in self.training:
            return None
        return int(self.training["first_page_ms"]), int(self.training["last_page_ms"])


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
    """Rebuild the encoder and the effects from stored arrays. The inverse of `feature_arrays`."""
    tables = {
        kind: Effects(
            **{field: arrays[f"effects.{kind}.{stored}"] for field, stored in _EFFECT_ARRAYS.items()}
        )
        for kind in _EFFECT_TABLES
    }
    return Encoder(schema, arrays["vocabulary.item"], arrays["vocabulary.viewer"]), AllEffects(**tables)
