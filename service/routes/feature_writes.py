"""Validates records for the feature store, and writes them whole or merges them into the stored ones."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec

from mirec.errors import InvalidInputError
from mirec.logs.records import NO_FEATURES_JSON, decode_features
from mirec.redis.connection import mget
from mirec.settings import Limits
from mirec.settings.values import duration_seconds
from mirec.store.features import FeatureWrite, batches_by_hash_tag, item_key, user_key, write_features
from mirec.store.item_changes import announce_changes, schedule_expiries
from mirec.wire.decoding import SentId, clipped, decode
from mirec.wire.features import Record
from mirec.wire.prechecks import precheck_records
from mirec.wire.validation import (
    check_count,
    checked_features,
    checked_ids,
    checked_number,
    checked_raw_features,
)
from service.http.problems import Problem
from service.http.time_slices import in_slices
from service.state import WorkerState

Kind = Literal["items", "users"]

# A merge is tried again if another write came between its read and its write. One of the two always wins.
_MAX_MERGE_ATTEMPTS = 100
# From a millisecond to a hundred years.
_TTL_RANGE_SECONDS = (0.001, 3.2e9)


class SentRecord(NamedTuple):
    """A validated record. `features` is JSON, and `ttl` is in seconds."""

    id: str
    features: bytes
    ttl: float | None


class _LazyRecord(Record):
    """A record whose features are left as JSON, so that they can be decoded one record at a time."""

    id: SentId  # type: ignore[assignment]
    features: msgspec.Raw = msgspec.Raw(b"null")  # type: ignore[assignment]


# By the name of the body's only field.
_DECODERS = {
    kind: msgspec.json.Decoder(
        msgspec.defstruct(kind, [(kind, list[_LazyRecord])], forbid_unknown_fields=True)
    )
    for kind in ("items", "users")
}


async def read_records(body: bytes, limits: Limits, kind: Kind, *, merge: bool) -> list[SentRecord]:
    """Validate all the records, so that a bad one stops any write. Those to `merge` keep their nulls."""
    precheck_records(body, limits, "records", kind)
    sent: list[_LazyRecord] = getattr(decode(_DECODERS[kind], body), kind)
    check_count(len(sent), limits, "records", kind)
    ids = checked_ids([record.id for record in sent], limits, lambda index: f"{kind}[{index}].id")

    def checked(index: int, record: _LazyRecord) -> SentRecord:
        features = checked_raw_features(bytes(record.features), limits, f"{kind}[{index}].features")
        ttl = None if record.ttl is None else _checked_ttl(record.ttl, f"{kind}[{index}].ttl")
        return SentRecord(ids[index], bytes(record.features) if merge else features, ttl)

    return (await in_slices(checked(index, record) for index, record in enumerate(sent)))[0]


def _checked_ttl(sent: float | str, field: str) -> float | None:
    """Read a lifetime: text that ends in a unit as a duration, and anything else as a number of seconds."""
    if isinstance(sent, str) and sent.strip()[-1:].isalpha():
        try:
            sent = duration_seconds(sent)
        except ValueError as error:
            raise InvalidInputError(str(error), field=field) from None
    return checked_number(sent, *_TTL_RANGE_SECONDS, field)


async def write_records(
    worker: WorkerState, kind: Kind, records: Sequence[SentRecord], *, merge: bool
) -> None:
    """Store the records, in their order where an id repeats, and tell the rankers of changed items."""
    serving = worker.settings.serving
    key_of, default_ttl = (item_key, serving.item_ttl) if kind == "items" else (user_key, serving.user_ttl)
    by_key = defaultdict(list)
    for record in records:
        by_key[key_of(worker.keys, record.id)].append(record)
    batches = list(batches_by_hash_tag(by_key))
    # Merging can exceed a limit, so all are tried before any is written. The results may not fit in memory.
    for batch in batches if merge and len(batches) > 1 else ():
        await _merged(worker, kind, batch, default_ttl)
    new_ttls: dict[str, float] = {}
    try:
        for batch in batches:
            for _ in range(_MAX_MERGE_ATTEMPTS):
                writes = (
                    await _merged(worker, kind, batch, default_ttl)
                    if merge
                    else _replaced(batch, default_ttl)
                )
                new_ttls |= {batch[key][0].id: ttl for key, write in writes.items() if (ttl := write.new_ttl)}
                if not (batch := {key: batch[key] for key in await write_features(worker.redis, writes)}):
                    break
            else:
                raise Problem(503, "other writers keep changing these records; it is safe to send this again")
    finally:
        # Even after a failure, since some of the items may have been written.
        if kind == "items":
            ids = [each[0].id for each in by_key.values()]
            worker.item_loader.invalidate(ids)
            await schedule_expiries(worker.redis, worker.keys, new_ttls)
            await announce_changes(worker.redis, worker.keys, ids)


def _replaced(changes: Mapping[str, list[SentRecord]], default_ttl: float | None) -> dict[str, FeatureWrite]:
    """Return the writes that replace the records with these keys."""
    return {
        key: FeatureWrite(each[-1].features, each[-1].ttl or default_ttl) for key, each in changes.items()
    }


async def _merged(
    worker: WorkerState, kind: Kind, changes: Mapping[str, list[SentRecord]], default_ttl: float | None
) -> dict[str, FeatureWrite]:
    """Read the records with these keys, and return the writes that apply the changes to them."""

    def merged(records: list[SentRecord], stored: bytes | None) -> FeatureWrite:
        features = decode_features(stored or NO_FEATURES_JSON)
        ttl = None
        for record in records:
            features |= decode_features(record.features)
            ttl = record.ttl or ttl
        features = {name: value for name, value in features.items() if value is not None}
        field = f"{kind}[id={clipped(records[0].id)!r}].features"
        encoded = checked_features(features, worker.settings.limits, field)
        return FeatureWrite(encoded, ttl or default_ttl, keeps_ttl=ttl is None, replaces=stored or b"")

    stored = await mget(worker.redis, list(changes))
    writes, _ = await in_slices(map(merged, changes.values(), stored))
    return dict(zip(changes, writes, strict=True))
