"""The users in a model's training logs, each with the time of their first page.

An erasure covers a user's pages up to its time. So a model holds something erased exactly if the user's first
page is no later than the erasure, whichever logs it was trained on and whenever.
"""

from collections.abc import Mapping
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mirec.arrays import Ints
from mirec.features.tokens import find, token

# The names of the two arrays in bundles and checkpoints.
USER_HASHES = "users.hashes"
USER_FIRST_MS = "users.first_ms"


def user_hash(user_id: str) -> int:
    """64 bits: the id's token, then a second hash that tells apart ids with the same token."""
    return token(user_id) << 32 | int.from_bytes(blake2b(user_id.encode(), digest_size=4).digest())


def tokens_of(user_hashes: Ints) -> Ints:
    return (user_hashes >> 32).astype(np.uint32)


class UserTimes(NamedTuple):
    """A time for each of some users."""

    # [users] uint64, from `user_hash`.
    hashes: Ints
    # [users] int64, in epoch milliseconds.
    times_ms: Ints


class KnownUsers(UserTimes):
    """Sorted by hash. The first row has hash 0 and time 0, and stands for any user who is not listed."""

    @classmethod
    def from_pages(cls, pages: UserTimes, *, among: Ints) -> "KnownUsers":
        """`pages` has each page's user and time. Only the users whose token is `among` these are listed."""
        by_time = pages.times_ms.argsort()
        hashes, first = np.unique(pages.hashes[by_time], return_index=True)
        is_kept = np.isin(tokens_of(hashes), among)
        return cls(np.insert(hashes[is_kept], 0, 0), np.insert(pages.times_ms[by_time[first[is_kept]]], 0, 0))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> "KnownUsers":
        """The stored table, or an empty one if the model predates it."""
        if USER_HASHES not in arrays:
            return cls(np.zeros(1, np.uint64), np.zeros(1, np.int64))
        return cls(arrays[USER_HASHES], arrays[USER_FIRST_MS])

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays to store. An empty table has none."""
        return {USER_HASHES: self.hashes, USER_FIRST_MS: self.times_ms} if len(self.hashes) > 1 else {}

    def first_page_ms(self, user_id: str) -> int:
        """0 for a user who is not listed."""
        return int(self.times_ms[find(self.hashes, np.array([user_hash(user_id)], np.uint64))[0]])
