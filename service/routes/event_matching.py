"""The checks of events that need Redis: whether their pages were served, and what was on them."""

from mirec.settings import FeedSettings
from mirec.store.receipts import served_requests
from mirec.store.served_slots import ServedSlots, read_served_slots
from mirec.wire.decoding import clipped
from mirec.wire.event_checks import CheckedBatch
from mirec.wire.events import EXPOSURE, NO_CHANNEL_REASON, CheckedEvent, Rejection
from service.state import FeedState


async def reject_if_channel_unknown(batch: CheckedBatch, feed: FeedState) -> None:
    """Reject the exposures that name no channel, unless their page was served and so can tell it."""
    request_ids = {
        index: event.request_id
        for index, event in enumerate(batch.results)
        if isinstance(event, CheckedEvent) and event.channel is None and event.type == EXPOSURE
    }
    if not request_ids:
        return
    # There is no need to wait for a receipt that this worker is about to send.
    served = {page.request_id for page in feed.receipt_outbox.queued()}
    served |= await served_requests(feed.store, feed.settings, set(request_ids.values()) - served)
    for index, request_id in request_ids.items():
        if request_id not in served:
            batch.results[index] = Rejection(index, NO_CHANNEL_REASON)


async def match_to_served_slots(batch: CheckedBatch, feed: FeedState) -> dict[str, ServedSlots]:
    """Reject untrusted events that match no served slot or have a forbidden value. Return the pages found."""
    events = {index: event for index, event in enumerate(batch.results) if isinstance(event, CheckedEvent)}
    request_ids = {event.request_id for event in events.values() if event.request_id}
    pages = await read_served_slots(feed.store, feed.settings, request_ids)
    for index, event in events.items():
        if event.timestamp_ms > batch.now_ms:
            event.timestamp_ms = batch.now_ms
            event.time_is_estimated = True
        if reason := _check_value(event, feed.settings) or _match(event, pages.get(event.request_id)):
            batch.results[index] = Rejection(index, reason)
    return pages


def _check_value(event: CheckedEvent, feed: FeedSettings) -> str | None:
    """Return why an untrusted sender may not report the event's value, if so."""
    limit = feed.client_values.get(event.type)
    if limit is None:
        if event.value:
            return f"value: a client key may report none for {clipped(event.type)!r} (client_values)"
        # Many serialisers write an unset number as 0.
        event.value = None
    elif event.value and event.value > limit:
        return f"value: a client key may report at most {limit:g} for {event.type!r} (client_values)"
    return None


def _match(event: CheckedEvent, page: ServedSlots | None) -> str | None:
    """Replace the event's user, channel and position by its page's. Return why not, if it does not match."""
    if not event.request_id:
        return "request_id: is required with a client key"
    if page is None:
        if event.type == EXPOSURE:
            return "request_id: no page was served for it within late_events"
        # Only the archiver knows older pages. It drops the action unless it finds one with the item.
        event.is_unverified = True
        event.user_id = event.channel = event.position = None
        return None
    if event.item_id not in page.item_ids:
        return "item_id: was not on the page"
    event.user_id = page.user_id if event.type != EXPOSURE else None
    event.position = page.item_ids.index(event.item_id)
    event.channel = page.channels[event.position]
    event.timestamp_ms = max(event.timestamp_ms, page.served_ms)
    return None
