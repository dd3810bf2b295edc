"""The rank request and its reply."""

from typing import Literal

from msgspec import Struct

from mirec.wire.decoding import Features, Id
from mirec.wire.times import Timestamp

Degradation = Literal[
    "no_prices", "stale_prices", "features_unavailable", "model_failed", "session_unavailable", "short_page"
]


# A request makes hundreds of these and none can be part of a cycle, so the collector need not track them.
class Candidate(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    id: Id
    score: float | None = None
    features: Features | None = None


class User(Struct, forbid_unknown_fields=True, omit_defaults=True):
    id: Id | None = None
    features: Features | None = None
    history: list[Id] | None = None


class RankRequest(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Each channel's candidates, best first."""

    channels: dict[str, list[Candidate] | None]
    request_id: Id | None = None
    session_id: Id | None = None
    user: User | None = None
    context: Features | None = None
    page_size: int | None = None
    exclude: list[Id] | None = None
    timestamp: Timestamp | None = None
    explain: bool | None = None


class RunnerUp(Struct):
    """The candidate that came closest to a slot, and why it lost."""

    id: str
    channel: str
    score: float
    slot_score: float
    reason: str


class Explanation(Struct):
    """slot_score = p_seen × (car_score − price). Without a model both scores are the caller's."""

    pcr_score: float
    car_score: float
    p_seen: float
    price: float
    slot_score: float
    runner_up: RunnerUp | None


class RankedItem(Struct, omit_defaults=True):
    """`score` is the expected utility if seen, before the channel's price."""

    id: str
    channel: str
    position: int
    score: float
    explain: Explanation | None = None


class RankReply(Struct):
    """`degraded` lists what the page was made without."""

    request_id: str
    model: str | None
    degraded: list[Degradation]
    items: list[RankedItem]
