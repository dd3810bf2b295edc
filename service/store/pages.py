"""Sends one feed's logged pages from a worker to Redis."""

from typing import NamedTuple

from mirec.allocation.receipts import ServedPage
from mirec.logs.records import LoggedPage
from mirec.settings import FeedSettings
from mirec.store.feed import FeedStore
from mirec.store.pages import PageEntry, append_pages, brief_entry, packed_receipt, page_entry


class QueuedPage(NamedTuple):
    """A page that waits to be logged. Without `whole`, it is logged as a brief page."""

    served: ServedPage
    whole: LoggedPage | None


async def send_pages(
    store: FeedStore, feed: FeedSettings, pages: list[QueuedPage], *, budget_bytes: int
) -> None:
    """Entries are finished here, a batch at a time, which is far quicker than one after each request."""
    entries = [entry for page in pages if (entry := _entry(feed, page))]
    await append_pages(store, feed, entries, budget_bytes=budget_bytes)


def _entry(feed: FeedSettings, page: QueuedPage) -> PageEntry | None:
    if page.whole is None:
        return brief_entry(feed, page.served)
    page.whole.receipt = packed_receipt(feed, page.served)
    return page_entry(page.whole)
