"""What operators read about drift: how requests and clicks differ from what the serving model expects."""

from typing import Literal

from msgspec import Struct

FeatureProblem = Literal["absent", "unreadable", "out_of_range"]


class FeatureDrift(Struct):
    """A feature that the model was trained on, and that the latest requests mostly fail to give it.

    - `feature`: an item feature's name, `user.NAME` or `context.NAME`.
    - `share`: the fraction with the problem: of the samples if `absent`, of the values sent if `unreadable`,
      and of those read if `out_of_range`.
    """

    feature: str
    problem: FeatureProblem
    share: float


class ClickComparison(Struct):
    """The clicks that the model predicted for a sample of the items seen lately, and those that they got.

    - `drifted`: whether the two are far apart, and not by chance.
    - `wait_seconds`: how long a page is given for its clicks to arrive before it is compared.
    """

    items: int
    predicted: float
    observed: int
    drifted: bool
    wait_seconds: float


class Drift(Struct):
    """The drift of the model in use. `clicks` is null until some pages have been compared."""

    features: list[FeatureDrift] = []
    clicks: ClickComparison | None = None
