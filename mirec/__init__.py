"""mirec's public Python API: the HTTP clients, their types and their errors. All submodules are internal."""

import importlib
import os
from typing import TYPE_CHECKING

# onnxruntime reads this once, at import, and otherwise reports usage to its vendor.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

__version__ = "0.1.0"

__all__ = [
    "ApiError",
    "AsyncClient",
    "Block",
    "BoundsChange",
    "Candidate",
    "ChannelCompleteness",
    "Client",
    "Completeness",
    "CostEstimate",
    "DeadlineError",
    "Event",
    "EventsReply",
    "ExperimentReport",
    "FeatureNames",
    "FeedBounds",
    "FeedSummary",
    "MirecError",
    "PlacedItem",
    "RankReply",
    "RankRequest",
    "RankedItem",
    "Record",
    "Rejection",
    "SkippedInput",
    "StoredRecord",
    "StoredUser",
    "UnavailableError",
    "User",
]

if TYPE_CHECKING:
    from mirec.client import AsyncClient, Client
    from mirec.client.errors import ApiError, DeadlineError, UnavailableError
    from mirec.errors import MirecError
    from mirec.wire.blocks import Block
    from mirec.wire.completeness import ChannelCompleteness, Completeness
    from mirec.wire.costs import CostEstimate
    from mirec.wire.events import Event, EventsReply, Rejection
    from mirec.wire.experiments import ExperimentReport
    from mirec.wire.features import FeatureNames, Record, StoredRecord, StoredUser
    from mirec.wire.feeds import BoundsChange, FeedBounds, FeedSummary
    from mirec.wire.rank import Candidate, PlacedItem, RankedItem, RankReply, RankRequest, SkippedInput, User
else:
    # The names are imported on first use, since every mirec process imports this package and few need them.
    _EXPORTING_MODULES = (
        *("errors", "wire.rank", "wire.features", "wire.completeness", "wire.events", "wire.feeds"),
        *("wire.costs", "wire.blocks", "wire.experiments", "client.errors", "client"),
    )

    def __getattr__(name: str) -> object:
        for module in _EXPORTING_MODULES if name in __all__ else ():
            if found := getattr(importlib.import_module(f"mirec.{module}"), name, None):
                globals()[name] = found
                return found
        raise AttributeError(f"module 'mirec' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
