"""The schema of a model's inputs and outputs, which training infers from the logs."""

from typing import Literal

from msgspec import Struct

Kind = Literal["number", "category", "list", "vector", "time", "text"]


class Field(Struct, frozen=True, omit_defaults=True):
    """One feature of an item or a viewer."""

    name: str
    kind: Kind
    # For a number, or a time's age in seconds: its quantiles in ascending order, between which values are
    # interpolated.
    knots: tuple[float, ...] = ()
    # For a list or text: the maximum number of values or words that are read. For a vector: the number of
    # components that the model gets.
    longest: int = 1
    # For a vector: components = (vector − center) × projection. The projection is [length, components], or a
    # single row of scales, one for each number, if every number is a component.
    center: tuple[float, ...] = ()
    projection: tuple[tuple[float, ...], ...] = ()
    # The share of the items shown, or of their viewers, that had a readable value in training. None in a
    # bundle that predates it.
    presence: float | None = None

    @property
    def slots(self) -> int:
        """The number of tokens that the field takes.

        A number or an age takes three: one for the knot on each side of it, and one weighted by its quantile.
        """
        return 3 if self.kind in ("number", "time") else self.longest


class Schema(Struct, frozen=True):
    """A model's inputs and outputs.

    A viewer is the user behind a request together with the situation: the user's features, the request's
    context and the hour of the day.

    The outputs are, in order: the logit of being seen, a logit for each action, and log(value / mean value)
    for each action in `mean_values`.
    """

    item_fields: tuple[Field, ...]
    viewer_fields: tuple[Field, ...]
    channels: tuple[str, ...]
    # Quantiles of the upstream's scores, for each channel that logged at least two different scores.
    score_knots: dict[str, tuple[float, ...]]
    actions: tuple[str, ...]
    # The mean value of each action that carries one, such as a purchase's price.
    mean_values: dict[str, float]
    # The number of page slots that the model tells apart. Later slots are scored as the last of these.
    slots: int
    # Whether the logs had several candidates per page, the upstream's order, and items reported as unseen.
    # The model cannot learn what the logs lack, so serving leaves it out too.
    has_lists: bool
    has_ranks: bool
    has_views: bool
    # The rest are empty in a bundle that predates them.
    # How many of the items above a slot CAR compares a candidate with.
    neighbours: int = 0
    # The features of `mirec.features.taste`. A link names a viewer field and an item field.
    has_peer_ranks: bool = False
    links: tuple[tuple[str, str], ...] = ()

    @property
    def outputs(self) -> int:
        return 1 + len(self.actions) + len(self.mean_values)

    @property
    def static_item_fields(self) -> list[Field]:
        """The item fields that are the same in every request, which is all but times."""
        return [field for field in self.item_fields if field.kind != "time"]

    @property
    def has_field_keys(self) -> bool:
        """Whether anything uses `mirec.features.field_keys`."""
        return bool(self.neighbours or self.has_peer_ranks or self.links)
