"""The layout of Redis key names. Each module of `mirec.store` builds its keys through `Keys`."""

import hashlib
import zlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import quote

# Part of every key. A change of layout needs a new number and a migration.
LAYOUT_VERSION = 1
# Records are spread over this many hash tags: enough to use a cluster's shards, few enough to batch reads.
RECORD_BUCKETS = 16
# The length of a `hashed_id`.
HASHED_ID_BYTES = 13


@dataclass(frozen=True, slots=True)
class Keys:
    """Builds the key names of one namespace, as `<namespace>:v<layout>:{<hash tag>}:<name>`.

    Keys that one script or transaction touches share a hash tag, and so a cluster shard. Feed names are
    percent-encoded and ids come last, so no feed name or id can collide with another key.
    """

    namespace: str

    def feed(self, feed: str, name: str) -> str:
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{feed/{encoded_name(feed)}}}:{name}"

    def partition(self, feed: str, partition: int, name: str) -> str:
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{feed/{encoded_name(feed)}/{partition}}}:{name}"

    def record(self, kind: str, record_id: str) -> str:
        """The key of a record that is looked up by id, such as an item's features or a session."""
        bucket = zlib.crc32(record_id.encode()) % RECORD_BUCKETS
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{records/{bucket}}}:{kind}:{record_id}"

    def hashed_record(self, kind: str, record_id: str) -> str:
        """Like `record`, and with the same hash tag, but the key holds a hash of the id in its place."""
        return self.record_by_hash(kind, hashed_id(record_id))

    def record_by_hash(self, kind: str, hashed: bytes) -> str:
        """The key that `hashed_record` gives, for a caller that has only the `hashed_id`."""
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{records/{hashed[0]}}}:{kind}:{hashed[1:].hex()}"

    def record_pattern(self, kind: str) -> str:
        """A SCAN pattern for the records of one kind."""
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{records/*}}:{kind}:*"

    def shared(self, name: str) -> str:
        """The key of a value that all feeds share."""
        return f"{self.namespace}:v{LAYOUT_VERSION}:{{shared}}:{name}"


def hashed_id(record_id: str) -> bytes:
    """Stands for an id without naming it: one byte for its records' hash tag, then its digest."""
    encoded = record_id.encode()
    digest = hashlib.blake2b(encoded, digest_size=HASHED_ID_BYTES - 1).digest()
    return bytes([zlib.crc32(encoded) % RECORD_BUCKETS]) + digest


@lru_cache(maxsize=1024)
def encoded_name(feed: str) -> str:
    """A feed's name as it stands in keys."""
    return quote(feed, safe="")


def grouped_by_hash_tag(keys: Iterable[str]) -> list[list[str]]:
    """Split keys into groups that one command can touch on a cluster."""
    by_tag = defaultdict(list)
    for key in keys:
        by_tag[key.partition("}")[0]].append(key)
    return list(by_tag.values())


def partition_of(request_id: str, partitions: int) -> int:
    """The partition of a request. It depends on the request id alone, so a page and its events share it."""
    return zlib.crc32(request_id.encode()) % partitions
