"""The record of one served page, as it is logged, archived, imported and trained on.

Features stay as the JSON text they arrived in. The archiver can then move them without parsing, and readers
can encode each distinct item once, because equal text means equal features.
"""

from typing import Any

from msgspec import Raw, Struct, field, json, structs

NO_FEATURES_JSON = b"{}"
NO_FEATURES = Raw(NO_FEATURES_JSON)
# How many of a user's latest clicks are kept and given to the model.
HISTORY_LENGTH = 50

_decode = json.Decoder(dict[str, Any] | None).decode


def decode_features(text: bytes | Raw) -> dict[str, Any]:
    """Parse a JSON object of features. `null` gives an empty dict."""
    return _decode(text) or {}


class LoggedItems(Struct):
    """Items as parallel lists, which is far cheaper than an object for each of hundreds of items."""

    ids: list[str] = []
    features: list[Raw] = []


class LoggedChannel(LoggedItems):
    """One channel's candidates in the upstream's order. `scores` is empty if none had one."""

    scores: list[float | None] = []


class Shown(Struct):
    """One slot of a page and its outcomes. `rank` is an index into the channel's candidates."""

    channel: str
    rank: int
    # None if the log has no view tracking, in which case the item counts as seen.
    seen: bool | None = None
    # Each action taken, with its value (money, seconds) if it has one.
    actions: dict[str, float | None] = {}


class LoggedPage(Struct):
    """A served page: the request, its candidates with their features, and the items shown."""

    request_id: str
    timestamp_ms: int
    channels: dict[str, LoggedChannel]
    # The page's slots in display order. In imported logs, these are the only candidates.
    shown: list[Shown]
    user_id: str | None = None
    user_features: Raw = NO_FEATURES
    context: Raw = NO_FEATURES
    # The user's clicks before this page, oldest first, each item once.
    history: LoggedItems = field(default_factory=LoggedItems)
    session_id: str | None = None
    # The items of the session's previous page, in display order. CAR starts its context from them.
    earlier: LoggedItems = field(default_factory=LoggedItems)
    earlier_channels: list[str] = []
    # False if the candidates are in display order, rather than in the order the upstream ranked them.
    upstream_order: bool = True
    # False if the log does not record which slot each item was shown in.
    has_positions: bool = True
    model: str | None = None
    # Both None unless the page's user was enrolled in an experiment.
    experiment: str | None = None
    arm: str | None = None
    # The page's receipt, packed, by which a late action reaches the controller. Empty in imported logs.
    receipt: bytes = b""
    # False if the request brought its own history, or if the log does not say.
    used_stored_history: bool = False
    # The ids of the shown items if this is a brief page, which has no `channels` and no features.
    brief_ids: list[str] = []

    def shown_ids(self) -> list[str]:
        return self.brief_ids or [self.channels[slot.channel].ids[slot.rank] for slot in self.shown]

    def brief(self) -> "LoggedPage":
        """This page with only what is needed to join events to it."""
        no_items = LoggedItems()
        return structs.replace(
            self,
            brief_ids=self.shown_ids(),
            channels={},
            user_features=NO_FEATURES,
            context=NO_FEATURES,
            history=no_items,
            earlier=no_items,
            earlier_channels=[],
        )
