"""Upserts to the feature store."""

from msgspec import Struct

from mirec.wire.decoding import Features, Id


class Record(Struct, forbid_unknown_fields=True):
    """`features` replace all that was stored under the id."""

    id: Id
    features: Features | None = None


class ItemsUpsert(Struct, forbid_unknown_fields=True):
    items: list[Record]


class UsersUpsert(Struct, forbid_unknown_fields=True):
    users: list[Record]


class Stored(Struct):
    stored: int
