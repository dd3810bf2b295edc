"""Queues a served page for training, and its exposures where the feed counts what is served."""

from msgspec import Raw

from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.settings.feeds import DAY_SECONDS
from mirec.store.pages import is_sampled, page_entry
from mirec.wire.events import CheckedEvent
from mirec.wire.rank import RankReply
from service.items.cache import Items
from service.ranking.inputs import Inputs
from service.ranking.request import ParsedRequest
from service.state import FeedState

# Rough memory of a queued event.
_EVENT_BYTES = 250


def log_page(
    feed: FeedState, query: ParsedRequest, inputs: Inputs, slots: list[int], reply: RankReply, now: float
) -> None:
    if feed.settings.count == "served":
        for item in reply.items:
            exposure = CheckedEvent(
                type="exposure",
                request_id=query.request_id,
                item_id=item.id,
                timestamp_ms=int(now * 1000),
                channel=item.channel,
                position=item.position,
            )
            feed.exposures.add(exposure, _EVENT_BYTES)
    if not slots or not is_sampled(query.request_id, feed.settings.log_sample):
        return
    # One would teach the model that items have no features; the other would outlive the logs' retention.
    if "features_unavailable" in reply.degraded or query.timestamp > now + DAY_SECONDS:
        feed.metrics.dropped["pages"].inc()
        return
    # Encoded now, while all that it names is still in the CPU's cache.
    entry = page_entry(_logged(feed, query, inputs, slots, reply))
    feed.pages.add(entry, len(entry.text))


def _logged(
    feed: FeedState, query: ParsedRequest, inputs: Inputs, slots: list[int], reply: RankReply
) -> LoggedPage:
    items, channels, starts, start = inputs.items, {}, {}, 0
    for name, size in zip(feed.settings.channels, query.sizes, strict=True):
        span = slice(start, start + size)
        if size:
            scores = query.given_scores[span]
            given = scores if scores[0] is not None or scores.count(None) < size else []
            channels[name] = LoggedChannel(items.ids[span], _joined(items.features[span]), given)
        starts[name], start = start, span.stop
    return LoggedPage(
        request_id=query.request_id,
        timestamp_ms=round(query.timestamp * 1000),
        channels=channels,
        shown=[
            Shown(item.channel, slot - starts[item.channel])
            for item, slot in zip(reply.items, slots, strict=True)
        ],
        user_id=query.user_id,
        user_features=Raw(inputs.user_features),
        context=Raw(query.context),
        history=_logged_items(items, inputs.history),
        session_id=query.session_id,
        earlier=_logged_items(items, inputs.earlier),
        earlier_channels=inputs.earlier_channels,
        model=reply.model,
    )


def _logged_items(items: Items, span: slice) -> LoggedItems:
    return LoggedItems(items.ids[span], _joined(items.features[span]))


def _joined(features: list[bytes]) -> list[Raw]:
    """Encodes to the same JSON as a Raw for each would, and is good for nothing else."""
    return [Raw(b",".join(features))] if features else []
