"""A request's session: the pages that it has been served, and the saving of the next."""

from collections.abc import Awaitable
from functools import partial
from itertools import compress
from typing import NamedTuple

from msgspec.structs import replace

from mirec.errors import NewerFormatError
from mirec.store.blocks import Blocklist
from mirec.store.sessions import SessionPage, decode_session, replace_session
from service.state import WorkerState


class Session(NamedTuple):
    """A session's pages as they were read from Redis."""

    key: str
    # The raw value that was read, for the compare-and-set that saves the next page. None for a new session.
    stored: bytes | None
    pages: list[SessionPage]

    def page_of(self, request_id: str, blocklist: Blocklist) -> SessionPage | None:
        """Return the page with this request id, if there is one, without the items blocked since.

        A retry gets the same page as the first try, since the caller may or may not have received that reply.
        """
        page = next((each for each in self.pages if each.request_id == request_id), None)
        if page is None or not (blocked := blocklist.among(page.ids)):
            return page
        kept = [item_id not in blocked for item_id in page.ids]
        return replace(
            page,
            degraded=page.degraded if "short_page" in page.degraded else [*page.degraded, "short_page"],
            ids=list(compress(page.ids, kept)),
            channels=list(compress(page.channels, kept)),
            scores=list(compress(page.scores, kept)),
        )

    def save(self, worker: WorkerState, page: SessionPage, *, ttl: float) -> Awaitable[int]:
        """Append the page. The result is 0 if another request has changed the session since it was read."""
        pages = [*self.pages, page]
        # Drop the oldest pages, as long as at least `session_items` items remain.
        excess_items = sum(len(each.ids) for each in pages) - worker.settings.serving.session_items
        while len(pages) > 1 and excess_items >= len(pages[0].ids):
            excess_items -= len(pages.pop(0).ids)
        return worker.circuit_breaker.call(
            partial(replace_session, worker.ranking_redis, self.key, read=self.stored, pages=pages, ttl=ttl)
        )


def read_session(key: str, stored: bytes | None) -> Session | None:
    """None for a session that a newer release wrote, which must be neither misread nor overwritten."""
    try:
        return Session(key, stored, decode_session(stored))
    except NewerFormatError:
        return None
