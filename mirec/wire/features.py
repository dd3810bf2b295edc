"""The requests that write to the feature store, and their reply."""

from msgspec import Struct

from mirec.wire.decoding import Features, Id


class Record(Struct, forbid_unknown_fields=True):
    """One item's or user's features, by name.

    `features` replaces everything stored under the id, so a record with no features deletes it.
    """

    id: Id
    features: Features | None = None


class ItemsUpsert(Struct, forbid_unknown_fields=True):
    """The body of a request that stores items' features. If one record is invalid, none is written."""

    items: list[Record]


class UsersUpsert(Struct, forbid_unknown_fields=True):
    """The body of a request that stores users' features. If one record is invalid, none is written."""

    users: list[Record]


class Stored(Struct):
    """The reply to an upsert: how many records were written."""

    stored: int
