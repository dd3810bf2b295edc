"""The rank request and its reply."""

from typing import Literal

from msgspec import Struct

from mirec.wire.decoding import Features, Id
from mirec.wire.times import Timestamp

Degradation = Literal[
    "no_prices", "stale_prices", "features_unavailable", "model_failed", "session_unavailable", "short_page"
]
Scoring = Literal["full", "light"]


# gc=False: a request has hundreds of these and none can be in a reference cycle, so they need no tracking.
class Candidate(Struct, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """An item that a channel offers for the page.

    - `score`: with a model, one of its inputs. Without one, the item's utility on a scale that all channels
      share.
    - `features`: these override the item's stored features, name by name.
    """

    id: Id
    score: float | None = None
    features: Features | None = None


class User(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """The user that the page is for.

    - `id`: used to look up the user's stored features and click history. A word that stands for no user,
      such as `null`, `guest` or `-1`, is the same as no id.
    - `features`: these override the stored features, name by name.
    - `history`: ids of clicked items, oldest first, to use instead of the stored history.
    - `history_features`: by id, features that override the stored ones of the items in `history`.
    """

    id: Id | None = None
    features: Features | None = None
    history: list[Id] | None = None
    history_features: dict[str, Features] | None = None


class PlacedItem(Struct, forbid_unknown_fields=True):
    """One item of the caller's own page, and the channel that it came from."""

    id: Id
    channel: str


class RankRequest(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A request to fill one page from several channels' candidates.

    - `channels`: each channel's candidates, best first. A channel may be empty or left out.
    - `request_id`: events refer to it, so it must be unique. By default the server makes one.
    - `session_id`: pages with the same session id do not repeat an item.
    - `context`: features of the request itself.
    - `page_size`: how many items to return. The default is the feed's `page_size`.
    - `exclude`: ids of items that must not be on the page.
    - `timestamp`: ISO 8601, epoch seconds or epoch milliseconds. The default is now.
    - `explain`: if true, each item of the reply says why it got its slot.
    - `shadow`: if true, the page leaves no trace in counts, caps, sessions, experiments or training logs.
    - `incumbent`: the page that the caller would show by itself. An experiment's `incumbent` arm returns it.
    """

    channels: dict[str, list[Candidate] | None]
    request_id: Id | None = None
    session_id: Id | None = None
    user: User | None = None
    context: Features | None = None
    page_size: int | None = None
    exclude: list[Id] | None = None
    timestamp: Timestamp | None = None
    explain: bool | None = None
    shadow: bool | None = None
    incumbent: list[PlacedItem] | None = None


class RunnerUp(Struct):
    """The other candidate with the best slot score for a slot.

    `reason` says why it lost: `score` if it was worth less, `price` if it would have won at equal prices,
    `next_slot` if the winner is better for this slot and the next together, or else the name of the setting
    that barred it.
    """

    id: str
    channel: str
    score: float
    slot_score: float
    reason: str


class Explanation(Struct, omit_defaults=True):
    """Why an item got its slot. Slots are decided by `slot_score` = `p_seen` × (`car_score` − `price`).

    - `pcr_score`: the item's utility if seen, regardless of the rest of the page.
    - `car_score`: its utility if seen in this slot, after the items above it. Without a model, this and
      `pcr_score` are both the caller's score.
    - `p_seen`: the probability that it is seen in this slot.
    - `price`: what it was charged in this request, for its channel and for all that is in `charges`.
    - `runner_up`: the best other candidate for the slot, or null if there was none.
    - `charges`: the part of `price` that is for each of its groups, and for its channel's `cost`.
    """

    pcr_score: float
    car_score: float
    p_seen: float
    price: float
    slot_score: float
    runner_up: RunnerUp | None
    charges: dict[str, float] = {}


class RankedItem(Struct, omit_defaults=True):
    """One item of a page.

    - `channel`: the channel that it was taken from.
    - `position`: its slot, from 0.
    - `score`: its expected utility if seen, before its price is taken off.
    - `explain`: present only if the request asked for it.
    """

    id: str
    channel: str
    position: int
    score: float
    explain: Explanation | None = None


class SkippedInput(Struct):
    """A candidate or channel that was left out. `field` is the path of what was wrong with it."""

    field: str
    reason: str


class RankReply(Struct, omit_defaults=True):
    """A filled page, with its `items` in slot order.

    - `request_id`: the id to send with this page's events.
    - `model`: the id of the bundle that scored the page, or null if none did.
    - `degraded`: flags for what the page had to be made without, such as prices, features or enough items.
      Normally empty.
    - `scoring`: `light` if load made the page skip PCR and CAR. Prices, caps and rules still hold. Normally
      absent.
    - `warnings`: what `on_bad_input = "skip"` left out of the request. Normally absent.
    - `experiment`, `arm`: the experiment that the user is enrolled in, and their arm. Otherwise absent.
    - `views_unchecked`: true if Redis was away, so that the page may break `max_views`. Normally absent.
    """

    request_id: str
    model: str | None
    degraded: list[Degradation]
    items: list[RankedItem]
    scoring: Scoring = "full"
    warnings: list[SkippedInput] = []
    experiment: str | None = None
    arm: str | None = None
    views_unchecked: bool = False
