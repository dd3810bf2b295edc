"""Refuses JSON that is far over a limit by counting its punctuation, since decoding it would stall a worker.

No body within the limits is refused. One that is only a little over them passes, and fails the exact checks.
"""

from mirec.errors import InvalidInputError
from mirec.settings import Limits

# JSON up to this size is quick to decode whatever it holds.
SMALL_BYTES = 100_000
# "id" keys outside the records: a user's id, and a feature named "id" in the user and in the context.
_OTHER_IDS = 3
_ABSENT_VALUES = (b'":null', b'": null', b'":[]', b'": []')


def precheck_records(body: bytes, limits: Limits, limit: str, field: str) -> None:
    """Refuse a body with far more records than the setting `limit` allows, or far too many fields."""
    if len(body) <= SMALL_BYTES:
        return
    most = getattr(limits, limit)
    objects = body.count(b"{")
    # Each record has an id, and may also have a feature named "id". A text may hold braces too.
    if objects > most and body.count(b'"id":') + body.count(b'"id" :') > 2 * most + _OTHER_IDS:
        raise InvalidInputError(f"more than limits.{limit} ({most})", field=field)
    most_fields = objects * max(limits.features, limits.channels) + limits.id_list
    if body.count(b":") > most_fields and _count_fields_with_values(body) > most_fields:
        raise InvalidInputError("an object has far more fields than limits.features or limits.channels allow")


def _count_fields_with_values(body: bytes) -> int:
    """Count the fields of all objects, except those that no limit applies to: null ones and empty lists."""
    # An escaped quote is within a text, and so ends no field's name.
    return body.count(b'":') - sum(map(body.count, (b'\\":', *_ABSENT_VALUES)))


def precheck_features(sent: bytes, limits: Limits, field: str) -> None:
    """Refuse features with more commas than the largest allowed have bytes."""
    if len(sent) > SMALL_BYTES and sent.count(b",") > limits.feature_bytes:
        raise InvalidInputError(f"more than limits.feature_bytes ({limits.feature_bytes})", field=field)


def precheck_ids(sent: bytes, limits: Limits, field: str) -> None:
    """Refuse a list with too many strings, or with more commas than its strings could hold."""
    quotes = sent.count(b'"')
    too_many_strings = quotes - sent.count(b'\\"') > 2 * limits.id_list
    if too_many_strings or sent.count(b",") > limits.id_list + quotes * limits.id_length:
        raise InvalidInputError(f"more than limits.id_list ({limits.id_list})", field=field)
