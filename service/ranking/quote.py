"""The price and reserve steps: one page's dealings with its allocator."""

import time
from collections.abc import Iterable
from typing import TypeVar

from mirec.allocation import Allocator
from mirec.allocation.receipts import ServedPage
from mirec.arrays import Floats
from mirec.page import Candidates, Page
from service.http.time_slices import in_slices
from service.request.parser import ParsedRequest

T = TypeVar("T")


class Quote:
    """A request's candidates, with the prices, quotas and budgets that its page is filled under.

    If another page were served between reading `pricing` and `reserve`, both could spend the same room under
    a cap. So a request that holds a quote pauses only through `in_slices`, which reads `pricing` again.
    """

    def __init__(self, allocator: Allocator, request: ParsedRequest, candidates: Candidates) -> None:
        self.allocator = allocator
        self.request = request
        self.candidates = candidates
        self._read()

    async def in_slices(self, pieces: Iterable[T]) -> list[T]:
        """Run long work with pauses for other requests, and return its results."""
        # Work that raises may have paused first.
        paused = True
        try:
            results, paused = await in_slices(pieces)
        finally:
            if paused:
                self._read()
        return results

    def reserve(self, page: Page, utility: Floats | None) -> ServedPage:
        """Charge the page to the caps and budgets. utility: as in `Allocator.record`."""
        request = self.request
        return self.allocator.record(
            request.request_id,
            [request.candidate_ids[candidate] for candidate in page.slots],
            page,
            self.candidates,
            self._read_at,
            may_be_retry=request.has_own_id,
            utility=utility,
        )

    def release(self, served: ServedPage | None) -> None:
        """Undo `reserve` for a page that will not be served."""
        if served:
            self.allocator.take_back(served)

    def _read(self) -> None:
        self._read_at = time.time()
        self.pricing = self.allocator.prices_and_quotas(
            self.request.request_id, self.request.page_size, self._read_at, self.candidates.usage
        )
