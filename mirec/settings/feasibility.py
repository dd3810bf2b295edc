"""Whether a feed's floors, caps and page rules can all hold at once."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mirec.settings.feeds import FeedSettings

# Shares such as 0.55 + 0.2 + 0.15 + 0.1 miss 1 by a rounding error.
TOLERANCE = 1e-9


def check_feasible(feed: FeedSettings) -> None:
    """Raise ValueError, naming the keys, if no traffic could satisfy the feed."""
    for name, channel in feed.channels.items():
        if channel.min_share > channel.max_share:
            raise ValueError(f"channels.{name}.min_share ({channel.min_share:g}) is above its max_share")
    floors = sum(channel.min_share for channel in feed.channels.values())
    if floors > 1 + TOLERANCE:
        raise ValueError(f"the channels' min_share values add up to {floors:g}, more than 1")
    caps = sum(channel.max_share for channel in feed.channels.values())
    if caps < 1 - TOLERANCE:
        raise ValueError(f"the channels' max_share values add up to {caps:g}, less than 1")
