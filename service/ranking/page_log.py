"""Queues a served page's receipt, and the page itself for the training log."""

from msgspec import Raw

from mirec.allocation.receipts import ServedPage
from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.settings.values import DAY_SECONDS
from mirec.store.events import RECEIPTS_CODEC
from mirec.store.pages import is_sampled, page_entry
from mirec.store.receipts import feed_receipts
from mirec.wire.rank import RankReply
from service.items.cache import ItemBatch
from service.ranking.inputs import RankInputs
from service.ranking.request import ParsedRequest
from service.state import FeedState

# This many items fit in the queue even with the largest default features, so their sizes are not added up.
_FEW_ITEMS = 500


def send_receipt(feed: FeedState, page: ServedPage, request: ParsedRequest) -> None:
    if page.item_ids:
        page.user_id = request.user_id
        page.has_own_history = request.history is not None
        feed.receipts.send(page)


def log_page(
    feed: FeedState,
    request: ParsedRequest,
    inputs: RankInputs,
    slots: list[int],
    reply: RankReply,
    served: ServedPage,
) -> None:
    """Queue the page if it is in the log sample. `slots` holds the candidate index in each slot."""
    if not slots or not is_sampled(request.request_id, feed.settings.log_sample):
        return
    features = inputs.items.features
    # A page ranked without its features would teach the model that items have none. A page dated far in the
    # future would outlive the logs' retention. Encoding one too large to queue only stalls the worker.
    if (
        "features_unavailable" in reply.degraded
        or request.timestamp > served.served_at + DAY_SECONDS
        or (len(features) > _FEW_ITEMS and not feed.page_outbox.has_room(sum(map(len, features))))
    ):
        feed.metrics.dropped["pages"].inc()
        return
    # Encode here, not when the outbox is flushed, while the page's data is likely to be in the CPU cache.
    page = _logged_page(feed, request, inputs, slots, reply)
    page.receipt = RECEIPTS_CODEC.pack(feed_receipts(feed.settings, [served]))
    entry = page_entry(page)
    feed.page_outbox.add(entry, len(entry.text))


def _logged_page(
    feed: FeedState, request: ParsedRequest, inputs: RankInputs, slots: list[int], reply: RankReply
) -> LoggedPage:
    items = inputs.items
    channels = {}
    channel_starts = {}
    start = 0
    for name, size in zip(feed.settings.channels, request.channel_sizes, strict=True):
        span = slice(start, start + size)
        if size:
            scores = request.raw_scores[span]
            # Log an empty list if no candidate in the channel has a score.
            logged_scores = scores if scores[0] is not None or scores.count(None) < size else []
            channels[name] = LoggedChannel(
                items.ids[span], _join_as_raw_json(items.features[span]), logged_scores
            )
        channel_starts[name] = start
        start = span.stop
    return LoggedPage(
        request_id=request.request_id,
        timestamp_ms=round(request.timestamp * 1000),
        channels=channels,
        shown=[
            Shown(item.channel, candidate - channel_starts[item.channel])
            for item, candidate in zip(reply.items, slots, strict=True)
        ],
        user_id=request.user_id,
        user_features=Raw(inputs.user_features),
        context=Raw(request.context),
        history=_logged_items(items, inputs.history),
        session_id=request.session_id,
        earlier=_logged_items(items, inputs.previous_page),
        earlier_channels=inputs.previous_page_channels,
        model=reply.model,
        experiment=reply.experiment,
        arm=reply.arm,
    )


def _logged_items(items: ItemBatch, span: slice) -> LoggedItems:
    return LoggedItems(items.ids[span], _join_as_raw_json(items.features[span]))


def _join_as_raw_json(features: list[bytes]) -> list[Raw]:
    """Join JSON values into a single `Raw`, which encodes to the same array as one `Raw` for each value.

    The result is only valid for encoding: it does not have one element per item.
    """
    return [Raw(b",".join(features))] if features else []
