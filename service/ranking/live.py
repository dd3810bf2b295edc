"""A request's part in live learning: the state that it is scored with, and what its receipt keeps."""

import time

from mirec.bundle import Bundle
from mirec.errors import NewerFormatError
from mirec.live import LiveInputs, PredictedPage
from mirec.store.live.predictions import pack_prediction
from mirec.store.live.users import LiveUser, decode_evidence
from service.state import FeedState


def live_inputs(feed: FeedState, bundle: Bundle, user_record: bytes | None) -> LiveInputs | None:
    """None while the worker has no up-to-date table for this bundle, which then scores alone."""
    items = feed.model.live_items.get(bundle.id)
    if items is None or not feed.prices_readable:
        return None
    try:
        user = decode_evidence(user_record or b"", bundle.id, bundle.channel_rows, len(bundle.actions))
    except NewerFormatError:
        user = None
    return LiveInputs(items, user, time.time(), feed.settings.live_half_life, feed.settings.explore)


def page_prediction(bundle: Bundle, page: PredictedPage, user: LiveUser | None) -> bytes:
    return pack_prediction(
        page, user, model=bundle.id, actions=bundle.actions, channel_row_count=bundle.channel_rows
    )
