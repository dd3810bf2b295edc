"""Small logged pages for tests."""

import msgspec
from msgspec import Raw

from mirec.logs.records import LoggedChannel, LoggedPage, Shown

DAY_MS = 86_400_000


def logged_page(request_id, timestamp_ms, *, padding=0, **fields):
    """Build a page that shows v1, p2 and p1 out of three products and a video. `padding` adds bytes to it."""
    features = [Raw(msgspec.json.encode({"price": price})) for price in (1, 2.5, 3)]
    return LoggedPage(
        request_id=request_id,
        timestamp_ms=timestamp_ms,
        channels={
            "products": LoggedChannel(["p1", "p2", "p3"], features, [0.3, None, 0.1]),
            "videos": LoggedChannel(["v1"], [Raw(msgspec.json.encode({"title": "é" + "x" * padding}))]),
        },
        shown=[Shown("videos", 0), Shown("products", 1), Shown("products", 0)],
        **fields,
    )


def outcomes(page):
    """Map each shown item's id to its (seen, actions)."""
    return {item: (slot.seen, slot.actions) for item, slot in zip(page.shown_ids(), page.shown, strict=True)}


def item_features(page):
    return {
        item: msgspec.json.decode(text)
        for channel in page.channels.values()
        for item, text in zip(channel.ids, channel.features, strict=True)
    }
