"""The samples that one worker has taken of one model's pages, and has yet to send."""

from collections import deque
from time import thread_time

from mirec.bundle import Bundle
from mirec.store.drift import FEATURE_SAMPLES
from service.drift.budget import CpuBudget
from service.drift.features import FeatureCheck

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
        self.features_budget = CpuBudget(_FEATURES_SHARE, _FEATURES_SECONDS)
        self.clicks_budget = CpuBudget(_CLICKS_SHARE, _CLICKS_SECONDS)
        self._cpu_time = thread_time()

    def cpu_seconds_since_last_call(self) -> float:
        """The CPU time of the worker's thread, whatever it was spent on."""
        before = self._cpu_time
        self._cpu_time = thread_time()
        return self._cpu_time - before
