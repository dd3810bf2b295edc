"""A feed's bounds as one list of constraints, each of which has a price. An item uses some of each."""

import math
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from mirec.settings.channels import BoundSettings

Kind = Literal["channel", "group", "cost"]


class Constraint(NamedTuple):
    """The bounds on one quantity in a window: a channel's or a group's exposures, or what those cost."""

    kind: Kind
    # The channel or group.
    name: str
    min_share: float = 0.0
    max_share: float = 1.0
    min_total: float = 0.0
    max_total: float = math.inf

    @property
    def key(self) -> str:
        """Names it in stored values, and between processes whose settings may differ."""
        return key_of(self.kind, self.name)


def key_of(kind: Kind, name: str) -> str:
    return f"{kind}:{name}"


def list_constraints(
    channels: Mapping[str, BoundSettings], groups: Mapping[str, BoundSettings]
) -> Iterator[Constraint]:
    """The channels' exposures, then the groups', then the costs of those that have a `cost`.

    Live changes of bounds never add or move one.
    """
    tables: dict[Kind, Mapping[str, BoundSettings]] = {"channel": channels, "group": groups}
    for kind, table in tables.items():
        for name, bounds in table.items():
            totals = () if bounds.cost else _totals(bounds)
            yield Constraint(kind, name, bounds.min_share, bounds.max_share, *totals)
    for name, bounds in {**channels, **groups}.items():
        if bounds.cost:
            yield Constraint("cost", name, 0.0, 1.0, *_totals(bounds))


def _totals(bounds: BoundSettings) -> tuple[float, ...]:
    return bounds.min_total, math.inf if bounds.max_total is None else bounds.max_total
