"""How far each channel's promise is kept, in the open window or a closed one."""

from typing import Literal

from msgspec import Struct

Status = Literal["on_track", "catching_up", "capped", "starved", "idle"]
LossKind = Literal["flushed", "rolled_back", "restarted", "trimmed"]


class WindowSpan(Struct):
    start: str
    end: str


class Loss(Struct):
    """Redis lost data, or for `restarted` may have. `since` is where the gap begins, null if unknown."""

    kind: LossKind
    at: str
    since: str | None
    detail: str


class ChannelCompleteness(Struct):
    """`completeness` is share over floor. `price` below zero promotes. `projected_share` is at the close."""

    exposures: int
    share: float
    min_share: float
    max_share: float
    completeness: float | None
    price: float
    status: Status
    projected_share: float | None = None
    clicks: int = 0
    click_rate: float | None = None


class Completeness(Struct):
    """`exposures` includes those of `removed_channels`. `losses` may have touched the window."""

    feed: str
    window: WindowSpan
    updated_at: str
    lag_seconds: float
    exposures: int
    channels: dict[str, ChannelCompleteness]
    removed_channels: dict[str, int] = {}
    losses: list[Loss] = []


class ClosedWindows(Struct):
    """Newest first."""

    windows: list[Completeness]
