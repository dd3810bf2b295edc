"""How Redis keys are spelled. Each module of this package names its own keys through here."""

import zlib
from dataclasses import dataclass
from urllib.parse import quote

# Part of every key. A change of layout takes a new number and a migration.
LAYOUT_VERSION = 1
# Records spread over this many hash tags: enough to fill a cluster, few enough to read in batches.
RECORD_BUCKETS = 16


@dataclass(frozen=True, slots=True)
class Keys:
    """Keys that one script or transaction touches share a {hash tag}, and so a shard.

    Feed names are percent-encoded and ids come last, so no choice of either can collide with another key.
    """

    namespace: str

    def feed(self, feed: str, name: str) -> str:
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{feed/{quote(feed, safe='')}}}:{name}"

    def partition(self, feed: str, partition: int, name: str) -> str:
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{feed/{quote(feed, safe='')}/{partition}}}:{name}"

    def record(self, kind: str, record_id: str) -> str:
        bucket = zlib.crc32(record_id.encode()) % RECORD_BUCKETS
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{records/{bucket}}}:{kind}:{record_id}"

    def record_pattern(self, kind: str) -> str:
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{records/*}}:{kind}:*"

    def shared(self, name: str) -> str:
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{shared}}:{name}"


def partition_of(request_id: str, partitions: int) -> int:
    """A page and all its events share a partition."""
    return zlib.crc32(request_id.encode()) % partitions
