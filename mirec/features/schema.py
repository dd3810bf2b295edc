"""What a model takes in and gives out, as inferred from its logs."""

from typing import Literal

from msgspec import Struct

Kind = Literal["number", "category", "list"]


class Field(Struct, frozen=True, omit_defaults=True):
    name: str
    kind: Kind
    # A number's quantiles, rising.
    knots: tuple[float, ...] = ()
    # The most values of a list that are read.
    longest: int = 1

    @property
    def slots(self) -> int:
        """Tokens that the field takes. A number has the knots on either side of it, and its quantile."""
        return 3 if self.kind == "number" else self.longest


class Schema(Struct, frozen=True):
    """A viewer is who asks and in which situation: the user's features, the context and the hour.

    A model's outputs are the logit of being seen, a logit for each action, and for each valued action
    the logarithm of its value over `mean_values`.
    """

    item_fields: tuple[Field, ...]
    viewer_fields: tuple[Field, ...]
    channels: tuple[str, ...]
    # Quantiles of the upstream's scores in each channel, where it gave any that differ.
    score_knots: dict[str, tuple[float, ...]]
    actions: tuple[str, ...]
    mean_values: dict[str, float]
    # Slots that the logs tell apart. Later ones are scored as the last.
    slots: int
    # What the logs hold. Whatever they lack is hidden when serving too, since it was never learned.
    has_lists: bool
    has_ranks: bool
    has_views: bool

    @property
    def outputs(self) -> int:
        return 1 + len(self.actions) + len(self.mean_values)
