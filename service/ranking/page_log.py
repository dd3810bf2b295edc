"""The record step: queues a served page for the training log."""

from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import Raw

from mirec.allocation.receipts import ServedPage
from mirec.logs.records import LoggedChannel, LoggedItems, LoggedPage, Shown
from mirec.page import Page
from mirec.settings.values import DAY_SECONDS
from mirec.store.pages import is_sampled, keeps_brief_pages
from mirec.wire.rank import RankReply
from service.items.cache import ItemBatch
from service.ranking.inputs import RankInputs
from service.request.parser import ParsedRequest
from service.resources import FeedResources
from service.state import WorkerState
from service.store.pages import QueuedPage

# This many items fit in the queue even with the largest default features, so their sizes are not added up.
_FEW_ITEMS = 500
# About the memory that a queued page takes for each slot, besides its encoded parts.
_SLOT_BYTES = 400

_encode = msgspec.json.Encoder().encode


def log_page(
    worker: WorkerState,
    feed: FeedResources,
    request: ParsedRequest,
    inputs: RankInputs,
    page: Page,
    reply: RankReply,
    served: ServedPage,
) -> None:
    """Queue the whole page if it can be trained on, or else a brief one if its late actions are needed."""
    if not page.slots:
        return
    # Not an arm's, since the archiver reads the log by the feed's.
    settings = worker.configs[feed.name].settings
    if is_sampled(request.request_id, settings.log_sample):
        if _can_log_whole(feed, request, inputs, served):
            whole, size = _logged_page(settings.channels, request, inputs, page.slots, reply)
            feed.page_outbox.add(QueuedPage(served, whole), size + _SLOT_BYTES * len(page.slots))
            return
        feed.metrics.dropped["pages"].inc()
    if keeps_brief_pages(settings):
        feed.page_outbox.add(QueuedPage(served, None), _SLOT_BYTES * len(page.slots))


def _can_log_whole(
    feed: FeedResources, request: ParsedRequest, inputs: RankInputs, served: ServedPage
) -> bool:
    features = inputs.items.features
    # A page ranked without its features would teach the model that items have none. A page dated far in the
    # future would outlive the logs' retention. Encoding one too large to queue only stalls the worker.
    return (
        "features_unavailable" not in inputs.degraded
        and request.timestamp <= served.served_at + DAY_SECONDS
        and (len(features) <= _FEW_ITEMS or feed.page_outbox.has_room(sum(map(len, features))))
    )


def _logged_page(
    channel_names: Iterable[str],
    request: ParsedRequest,
    inputs: RankInputs,
    slots: list[int],
    reply: RankReply,
) -> tuple[LoggedPage, int]:
    """Return the page, which is only valid for encoding, and the size of its long parts.

    Those are encoded now, while their data is likely to be in the CPU's cache.
    """
    items = inputs.items
    channels = {}
    channel_starts = {}
    start = 0
    for name, size in zip(channel_names, request.channel_sizes, strict=True):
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
    parts = channels, _logged_items(items, inputs.history), _logged_items(items, inputs.previous_page)
    encoded: list[Any] = [Raw(_encode(part)) for part in parts]
    page = LoggedPage(
        request_id=request.request_id,
        timestamp_ms=round(request.timestamp * 1000),
        channels=encoded[0],
        shown=[
            Shown(item.channel, candidate - channel_starts[item.channel])
            for item, candidate in zip(reply.items, slots, strict=True)
        ],
        user_id=request.user_id,
        user_features=Raw(inputs.user_features),
        context=Raw(request.context),
        history=encoded[1],
        session_id=request.session_id,
        earlier=encoded[2],
        earlier_channels=inputs.previous_page_channels,
        model=reply.model,
        experiment=reply.experiment,
        arm=reply.arm,
        used_stored_history=request.history is None,
    )
    return page, sum(map(len, encoded)) + len(inputs.user_features) + len(request.context)


def _logged_items(items: ItemBatch, span: slice) -> LoggedItems:
    return LoggedItems(items.ids[span], _join_as_raw_json(items.features[span]))


def _join_as_raw_json(features: list[bytes]) -> list[Raw]:
    """Join JSON values into a single `Raw`, which encodes to the same array as one `Raw` for each value.

    The result is only valid for encoding: it does not have one element per item.
    """
    return [Raw(b",".join(features))] if features else []
