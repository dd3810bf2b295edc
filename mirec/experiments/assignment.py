"""Assigns users to an experiment's arms by a hash, so that every worker agrees without asking another."""

import struct
from bisect import bisect_right
from hashlib import blake2b
from itertools import accumulate
from typing import NamedTuple

from mirec.experiments.tally import BUCKETS, Unit
from mirec.settings.experiments import ExperimentSettings

# A digest is read as four independent draws. They decide who is in which arm, so never change how.
_DRAWS = struct.Struct("<4I")
_DRAW_RANGE = 2**32


class Assignment(NamedTuple):
    """A request's arm. `unit` is None while the experiment is stopped, and so counts nothing."""

    experiment: str
    arm: str
    unit: Unit | None


class Assigner:
    """Assigns one experiment's users. `coverage` and `stopped` may be changed at any time.

    One draw decides whether a user is enrolled and another their arm, so a change of coverage moves nobody
    between arms.
    """

    def __init__(self, feed: str, name: str, experiment: ExperimentSettings) -> None:
        self.name = name
        self.coverage = experiment.coverage
        self.stopped = False
        self._control = experiment.control
        # Sorted, so that the order of the settings file does not matter.
        self._arms = sorted(experiment.arms)
        *ends, total = accumulate(experiment.arms[arm].weight for arm in self._arms)
        self._ends = [end / total * _DRAW_RANGE for end in ends]
        self._salted = blake2b(f"{feed}/{name}/".encode(), digest_size=_DRAWS.size)

    def assign(self, user_id: str | None, session_id: str | None, request_id: str) -> Assignment | None:
        """Assign by the first of these ids that is given. Return None for a user who is not enrolled."""
        key = f"u{user_id}" if user_id else f"s{session_id}" if session_id else f"r{request_id}"
        digest = self._salted.copy()
        digest.update(key.encode(errors="replace"))
        enrolment, arm, bucket, rank = _DRAWS.unpack(digest.digest())
        if enrolment >= self.coverage * _DRAW_RANGE:
            return None
        if self.stopped:
            return Assignment(self.name, self._control, None)
        return Assignment(self.name, self._arms[bisect_right(self._ends, arm)], Unit(bucket % BUCKETS, rank))
