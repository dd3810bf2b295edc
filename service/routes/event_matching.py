"""The checks of events that need Redis: whether their pages were served, and what was on them."""

from mirec.settings import FeedSettings
from mirec.store.receipts import Marker
from mirec.wire.decoding import clipped
from mirec.wire.event_checks import CheckedBatch
from mirec.wire.events import CLICK, EXPOSURE, NO_CHANNEL_REASON, CheckedEvent, Rejection
from service.resources import FeedResources
from service.store.receipts import FoundPages


async def match_trusted(batch: CheckedBatch, feed: FeedResources) -> FoundPages:
    """Find the pages of clicks and of exposures with no channel. Reject such an exposure without one."""
    events = batch.accepted
    unplaced = {event.request_id for event in events if event.channel is None and event.type == EXPOSURE}
    clicked = {event.request_id for event in events if event.type == CLICK and event.request_id}
    if not (unplaced or clicked):
        return FoundPages({}, set())
    found = await feed.receipts.find(unplaced | clicked, needed=unplaced)
    for index, event in enumerate(batch.results) if unplaced - found.markers.keys() else ():
        if isinstance(event, Rejection) or event.request_id in found.markers:
            continue
        if event.channel is None and event.type == EXPOSURE:
            batch.results[index] = Rejection(index, NO_CHANNEL_REASON)
    return found


async def match_untrusted(batch: CheckedBatch, feed: FeedResources, settings: FeedSettings) -> FoundPages:
    """Reject the events that match no served slot, or that have a forbidden value."""
    events = {index: event for index, event in enumerate(batch.results) if isinstance(event, CheckedEvent)}
    found = await feed.receipts.find(
        {event.request_id for event in events.values() if event.request_id},
        needed={event.request_id for event in events.values() if event.type == EXPOSURE},
    )
    for index, event in events.items():
        if event.timestamp_ms > batch.now_ms:
            event.timestamp_ms = batch.now_ms
            event.time_is_estimated = True
        if reason := _check_value(event, settings) or _match(event, found.markers.get(event.request_id)):
            batch.results[index] = Rejection(index, reason)
    # Such a sender cannot name the user, so a click joins the page's user's history whatever the request had.
    markers = {key: page._replace(has_own_history=False) for key, page in found.markers.items()}
    return FoundPages(markers, found.pending)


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


def _match(event: CheckedEvent, page: Marker | None) -> str | None:
    """Clear what the event says of its page. Return why it does not match that page, if so."""
    if not event.request_id:
        return "request_id: is required with a client key"
    if page is None and event.type == EXPOSURE:
        return "request_id: no page was served for it within late_events"
    event.user_id = event.channel = event.position = None
    if page is None or page.tags is None:
        # It counts only if the controller or the archiver finds its item on its page.
        event.is_unverified = event.type != EXPOSURE
        return None
    if not page.shows(event.request_id, event.item_id):
        return "item_id: was not on the page"
    event.timestamp_ms = max(event.timestamp_ms, page.served_ms)
    return None
