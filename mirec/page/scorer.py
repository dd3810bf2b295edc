"""What the page loop needs from whoever scores the candidates."""

from typing import Protocol

from mirec.arrays import Floats


class SlotScorer(Protocol):
    """Scores one request's candidates, slot after slot. Arrays are [candidates], channel after channel."""

    @property
    def pointwise(self) -> Floats:
        """Utility if seen, regardless of the page: PCR's, or the caller's."""

    def score(self, slot: int) -> tuple[Floats, Floats]:
        """Utility if seen, and P(seen), at this slot after the items placed so far.

        The next call may overwrite them.
        """

    def place(self, candidate: int) -> None:
        """Move a candidate from the remaining ones to the page."""
