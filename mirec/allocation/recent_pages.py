"""A worker's latest pages: which are retries, and which the controller has not counted yet."""

from collections import OrderedDict, deque
from collections.abc import Sequence

from mirec.allocation.receipts import EntryId, ServedPage

# How many request ids a worker remembers. Redis remembers all of them, so this matters while it is away.
_KEPT_REQUESTS = 4096
# The most items remembered for one request id, which a caller may repeat with other candidates each time.
_MAX_ITEMS_PER_REQUEST = 500
# The most pages kept for `uncounted`.
_KEPT_PAGES = 50_000
# If Redis has not said within this many seconds whether a page is a retry, it is taken not to be one.
# Otherwise capped channels would stop whenever Redis is away.
_CONFIRM_SECONDS = 1.0


class RecentPages:
    """Follows each served page until the controller has counted it."""

    def __init__(self) -> None:
        # The expected exposures of pages that may yet turn out to be retries of another worker's page.
        self.unconfirmed_exposures = 0.0
        self._unconfirmed: OrderedDict[ServedPage, float] = OrderedDict()
        self._items_by_request: OrderedDict[str, Sequence[str]] = OrderedDict()
        self._pages: deque[ServedPage] = deque(maxlen=_KEPT_PAGES)

    def mark_if_retry(self, page: ServedPage) -> None:
        """If this worker has served the request id before, let the page pay only for its new items."""
        earlier = self._items_by_request.pop(page.request_id, None)
        items = page.item_ids
        if earlier is not None:
            known = set(earlier)
            page.charged_slots = [slot for slot, item in enumerate(items) if item not in known]
            page.earns = False
            items = [*earlier, *(items[slot] for slot in page.charged_slots)][:_MAX_ITEMS_PER_REQUEST]
        self._items_by_request[page.request_id] = items
        if len(self._items_by_request) > _KEPT_REQUESTS:
            self._items_by_request.popitem(last=False)

    def add(self, page: ServedPage, *, unconfirmed_exposures: float) -> None:
        self._pages.append(page)
        if unconfirmed_exposures:
            self._unconfirmed[page] = unconfirmed_exposures
            self.unconfirmed_exposures += unconfirmed_exposures

    def forget_request(self, page: ServedPage) -> None:
        """Forget the request id of a page that was not served, so that its next page is no retry."""
        self._items_by_request.pop(page.request_id, None)

    def confirm(self, page: ServedPage) -> None:
        """Stop holding back the page's earnings."""
        self.unconfirmed_exposures -= self._unconfirmed.pop(page, 0.0)

    def confirm_overdue(self, now: float) -> None:
        while (
            self._unconfirmed and (oldest := next(iter(self._unconfirmed))).served_at < now - _CONFIRM_SECONDS
        ):
            self.confirm(oldest)

    def drop_before(self, moment: float) -> None:
        while self._pages and self._pages[0].served_at < moment:
            self._pages.popleft()

    def uncounted(self, cursors: Sequence[EntryId]) -> list[ServedPage]:
        """Return the pages whose receipts lie beyond the controller's cursors, and drop the others."""
        pages = [page for page in self._pages if not _is_counted(page, cursors)]
        self._pages = deque(pages, _KEPT_PAGES)
        return pages


def _is_counted(page: ServedPage, cursors: Sequence[EntryId]) -> bool:
    if page.stored_in is None:
        return False
    partition, entry_id = page.stored_in
    return partition < len(cursors) and entry_id <= cursors[partition]
