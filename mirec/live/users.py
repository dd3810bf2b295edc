"""What events have shown about one user, and how much that user has already said about each item."""

from dataclasses import dataclass

import numpy as np

from mirec.arrays import Floats
from mirec.live.evidence import fading

# Items are told apart by hash bucket, so that the record has a fixed size. A user who sees very many items
# fills the buckets, and then stops affecting any item.
BUCKETS = 256
# In each half-life, an item learns from at most this many of one user's views, and from none after an action.
_MAX_VIEWS = 8
# From this value up, a bucket says that the user has acted, with a lower bit for each kind of action.
_ACTED = 128
_ACTION_BITS = 7


@dataclass(slots=True)
class UserEvidence:
    """One user's state under one model."""

    # [1 + the model's channel rows, 2, actions] float32: the user's own evidence, then each affinity's.
    evidence: Floats
    # Unix seconds: when `evidence` was last faded, and when `views` was last cleared.
    time: float
    views_since: float
    # [BUCKETS]: how many views the items of each bucket have had, up to one over the limit, or `_ACTED`.
    views: bytearray

    @classmethod
    def empty(cls, channel_rows: int, actions: int) -> "UserEvidence":
        return cls(np.zeros((1 + channel_rows, 2, actions), np.float32), 0, 0, bytearray(BUCKETS))

    def advance(self, now: float, half_life: float) -> None:
        """Bring the record up to `now`, before it takes more events."""
        if now > self.time:
            self.evidence = self.evidence * float(fading(now - self.time, half_life))
            self.time = now
        if now >= self.views_since + half_life:
            self.views = bytearray(BUCKETS)
            self.views_since = now

    def admit_view(self, item: int) -> bool:
        """Count a view of the item with this token, and return whether the item may learn from it."""
        views = self.views[item % BUCKETS]
        self.views[item % BUCKETS] += views <= _MAX_VIEWS
        return views < _MAX_VIEWS

    def admit_action(self, item: int, action: int) -> bool:
        """Like `admit_view`, for the action with this index. An item learns each kind of action once."""
        state, bit = self.views[item % BUCKETS], 1 << action % _ACTION_BITS
        if _MAX_VIEWS < state < _ACTED:
            return False
        acted = max(state, _ACTED)
        self.views[item % BUCKETS] = acted | bit
        return not acted & bit
