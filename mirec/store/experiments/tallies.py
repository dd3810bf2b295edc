"""One partition's part of an experiment: its arms' tallies."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mirec.experiments.tally import Tally, Totals
from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import Script
from mirec.redis.keys import encoded_name
from mirec.redis.leases import Write
from mirec.redis.multiplexer import Argument
from mirec.store.experiments.keys import record_name
from mirec.store.feed import FeedStore

_TOTALS = VersionedCodec("an arm's totals in Redis", Totals)
_USERS = VersionedCodec("an arm's sample of users in Redis", bytes)

# Returns the same fields of each of several hashes.
_READ_FIELDS = Script("""#!lua flags=no-writes
local hash_keys = KEYS
local fields = ARGV

local hashes = {}
for i, hash_key in ipairs(hash_keys) do hashes[i] = redis.call('HMGET', hash_key, unpack(fields)) end
return hashes
""")


@dataclass(frozen=True)
class TallyStore:
    """Reads the records, and builds the writes that the partition's consumer commits under its lease."""

    feed: FeedStore
    experiment: str
    partition: int

    def arm_keys(self, arm: str) -> tuple[str, str]:
        """The hashes of an arm's totals and users, by bucket. They are apart since users change far less."""
        return self._key(f"totals/{encoded_name(arm)}"), self._key(f"users/{encoded_name(arm)}")

    async def read(self, arms: Collection[str], buckets: Sequence[int]) -> dict[str, Tally]:
        """Read these buckets of each arm, all as of one moment, or the arms could seem out of proportion."""
        keys = [key for arm in arms for key in self.arm_keys(arm)]
        hashes = await _READ_FIELDS(self.feed.redis, keys, *buckets)
        return {
            arm: Tally(
                {bucket: _TOTALS.unpack(each) for bucket, each in zip(buckets, totals, strict=True) if each},
                {bucket: _USERS.unpack(each) for bucket, each in zip(buckets, users, strict=True) if each},
            )
            for arm, totals, users in zip(arms, hashes[::2], hashes[1::2], strict=True)
        }

    def writes(self, arm: str, changed: Tally) -> list[Write]:
        """The writes that replace the buckets that `changed` has."""
        totals: list[Argument] = []
        users: list[Argument] = []
        for bucket, each in changed.totals.items():
            totals += bucket, _TOTALS.pack(each)
        for bucket, sample in changed.users.items():
            users += bucket, _USERS.pack(sample)
        return [
            ("HSET", key, fields)
            for key, fields in zip(self.arm_keys(arm), (totals, users), strict=True)
            if fields
        ]

    def _key(self, record: str) -> str:
        return self.feed.partition_key(self.partition, record_name(self.experiment, record))
