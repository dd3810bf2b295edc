"""Live learning: offsets to a bundle's logits that follow the events between two trainings. No I/O, no clock.

    logit = the bundle's logit + the offsets of the item, its age group, the user, and the user in the channel

Each offset is a logistic regression's estimate with a Gaussian prior at 0, kept as two sums over its views:

    offset = Σ (y − p + w × the offset at the time) / (prior precision + Σ w),    w = p (1 − p)

y is 1 if the view led to the action, and p is the prediction with all offsets. An action only adds its 1 to
the first sum, so it may come at any time after its view. Both sums halve in each half-life.
"""

from mirec.live.items import ItemEvidence
from mirec.live.learning import VIEW, Outcome, PredictedPage, learn
from mirec.live.memory import MemoryLearner
from mirec.live.offsets import LiveInputs
from mirec.live.users import UserEvidence

__all__ = [
    "VIEW",
    "ItemEvidence",
    "LiveInputs",
    "MemoryLearner",
    "Outcome",
    "PredictedPage",
    "UserEvidence",
    "learn",
]
