"""The samples that one worker has taken of one model's pages, and has yet to send."""

from collections import deque
from collections.abc import Sequence
from random import choice, random
from time import thread_time, time

from mirec.bundle import Bundle
from mirec.features.tokens import viewer_features
from mirec.logs.records import decode_features
from mirec.redis.keys import partition_of
from mirec.store.drift import FEATURE_SAMPLES, PREDICTED_PARTITION
from service.drift.budget import CpuBudget
from service.drift.features import FeatureCheck
from service.request.parser import ParsedRequest

# Only this share of the pages consults the budgets, which spreads their savings over more pages.
_CHANCE = 1 / 3
# About the share of a request's time that it takes to pack the page's predictions.
_PREDICTION_SHARE = 0.02
# The shares of a request's time that each kind of sample may take. The rest of 1% is left for sending them.
_FEATURES_SHARE = 0.0015
_CLICKS_SHARE = 0.0025
# The CPU time that may be saved up for each, which pays for a few hundred samples.
_FEATURES_SECONDS = 0.03
_CLICKS_SECONDS = 0.1


class DriftSamples:
    """Only the latest samples are kept, so they take little memory while Redis is down."""

    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle
        self.check = FeatureCheck(bundle)
        self.features: deque[bytes] = deque(maxlen=FEATURE_SAMPLES)
        self._features_budget = CpuBudget(_FEATURES_SHARE, _FEATURES_SECONDS)
        self._clicks_budget = CpuBudget(_CLICKS_SHARE, _CLICKS_SECONDS)
        self._cpu_time = thread_time()

    def offer(
        self,
        request: ParsedRequest,
        slots: Sequence[int],
        item_features: Sequence[bytes],
        user_features: bytes,
        *,
        working_seconds: float,
        partitions: int,
    ) -> bool:
        """Sample a page's features if their budget allows. Return whether to sample its predictions.

        item_features: by candidate. working_seconds: how long the request has taken, without its waits.
        """
        if random() >= _CHANCE:
            return False
        now = time()
        before, self._cpu_time = self._cpu_time, thread_time()
        # This page stands for those passed over. On a busy host its time is more than the CPU time it got.
        seconds = min(working_seconds / _CHANCE, self._cpu_time - before)
        if self._features_budget.earn(seconds, now):
            # An item of the page and not any candidate, since training measured the items that were shown.
            item = decode_features(item_features[choice(slots)])
            context = decode_features(request.context)
            viewer = viewer_features(decode_features(user_features), context, request.timestamp)
            self.features.append(self.check.sample(item, viewer, request.timestamp))
            self._features_budget.spend(thread_time() - self._cpu_time)
        is_compared = partition_of(request.request_id, partitions) == PREDICTED_PARTITION
        if is_sampled := self._clicks_budget.earn(seconds, now) and is_compared:
            self._clicks_budget.spend(_PREDICTION_SHARE * seconds * _CHANCE)
        return is_sampled
