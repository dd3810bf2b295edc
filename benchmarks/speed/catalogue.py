"""Features for the baseline servers. They are in memory with the items already encoded: the best case."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from benchmarks.speed.workload import BUNDLE, reference_world
from mirec.bundle import ScoringRequest, load_bundle

WEIGHTS = {"click": 1.0}
# Fixed channel prices, since the baseline servers have no controller.
PRICES = np.array([0.004, 0.002, -0.01, -0.02])


class InMemoryFeatures:
    """The demo's bundle, with the features of every item and user of the reference world."""

    def __init__(self) -> None:
        world = reference_world()
        self.bundle = load_bundle(BUNDLE)
        items = world.item_records()
        self._rows = self.bundle.item_rows(
            [str(item.id) for item in items], [item.features or {} for item in items]
        )
        self._index = world.item_index
        self._users = {user.id: user.features or {} for user in world.user_records()}

    def scoring_request(
        self,
        sizes: Mapping[str, int],
        ids: Sequence[str],
        scores: Sequence[float],
        user_id: str,
        history: Sequence[str],
        context: Mapping[str, Any],
    ) -> ScoringRequest:
        """Build the bundle's input. `sizes` counts each channel's candidates, in the order of `ids`."""
        return ScoringRequest(
            channels=list(sizes),
            sizes=list(sizes.values()),
            rows=self._rows[[self._index[item_id] for item_id in ids]],
            scores=np.array(scores),
            history_rows=self._rows[[self._index[item_id] for item_id in history]],
            user_id=user_id,
            user_features=self._users[user_id],
            context=context,
            timestamp=0,
            earlier_rows=self._rows[:0],
            earlier_channels=[],
        )
