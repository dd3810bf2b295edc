"""The handle through which one feed's records in Redis are read and written."""

from dataclasses import dataclass

from mirec.redis.connection import Commands
from mirec.redis.keys import Keys


@dataclass(frozen=True, slots=True)
class FeedStore:
    """A Redis connection, the key namespace and a feed's name: the first argument of most store functions."""

    redis: Commands
    keys: Keys
    name: str
    # Sets the records of one arm apart from those of the whole feed.
    prefix: str = ""

    def key(self, record: str) -> str:
        """The key of a record that the feed has one of."""
        return self.keys.feed(self.name, self.prefix + record)

    def partition_key(self, partition: int, record: str) -> str:
        """The key of a record that each of the feed's partitions has one of."""
        return self.keys.partition(self.name, partition, record)
