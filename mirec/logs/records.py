"""One served page as it is logged, archived, imported and trained on.

Features are kept as the JSON they arrived in: the archiver moves them without parsing, and equal text
means equal features, so readers can encode each distinct item once.
"""

from typing import Any

from msgspec import Raw, Struct, field, json

NO_FEATURES_JSON = b"{}"
NO_FEATURES = Raw(NO_FEATURES_JSON)
# The latest clicks that are kept for a user and shown to the model.
HISTORY_LENGTH = 50

_decode = json.Decoder(dict[str, Any] | None).decode


def decode_features(text: bytes | Raw) -> dict[str, Any]:
    return _decode(text) or {}


class LoggedItems(Struct):
    """Items side by side, which costs far less than an object for each of hundreds."""

    ids: list[str] = []
    features: list[Raw] = []


class LoggedChannel(LoggedItems):
    """One channel's candidates in the upstream's order. `scores` is empty if none had one."""

    scores: list[float | None] = []


class Shown(Struct):
    """A slot of the page. `rank` indexes the channel's candidates."""

    channel: str
    rank: int
    # None where the log has no view tracking, which counts as seen.
    seen: bool | None = None
    # Each action taken, with its value (money, seconds) if it has one.
    actions: dict[str, float | None] = {}


class LoggedPage(Struct):
    request_id: str
    timestamp_ms: int
    channels: dict[str, LoggedChannel]
    # In display order. Imported logs know no other candidates than these.
    shown: list[Shown]
    user_id: str | None = None
    user_features: Raw = NO_FEATURES
    context: Raw = NO_FEATURES
    # The user's clicks before this page, oldest first, each item once.
    history: LoggedItems = field(default_factory=LoggedItems)
    session_id: str | None = None
    # The session's previous page, in display order, which CAR's context starts from.
    earlier: LoggedItems = field(default_factory=LoggedItems)
    earlier_channels: list[str] = []
    # False where the order of the candidates is the display order rather than an upstream's ranking.
    upstream_order: bool = True
    # False where the log does not say at which slot an item stood.
    has_positions: bool = True
    model: str | None = None

    def shown_ids(self) -> list[str]:
        return [self.channels[slot.channel].ids[slot.rank] for slot in self.shown]
