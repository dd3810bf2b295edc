"""The requests and replies of the feature store."""

from msgspec import Struct

from mirec.wire.decoding import Features, Id


class Record(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """One item's or user's features, by name.

    - `features`: with PUT, they replace everything stored under the id. With PATCH, they replace those of the
      same name, and a null one is removed. A record that is left with no features is deleted.
    - `ttl`: how long to keep the record, as seconds or a duration such as "6h". Without it, PATCH keeps the
      record's lifetime, and PUT gives it `serving.item_ttl` or `serving.user_ttl`.
    """

    id: Id
    features: Features | None = None
    ttl: float | str | None = None


class StoredRecord(Struct):
    """An item or user as it is stored. `ttl` is the seconds that its features have left, or null."""

    id: str
    features: Features
    ttl: float | None


class StoredUser(StoredRecord):
    """A user as stored. `history` has the ids of the latest clicked items, oldest first."""

    history: list[str]


class ItemsUpsert(Struct, forbid_unknown_fields=True):
    """The body of a request that stores items' features. If one record is invalid, none is written."""

    items: list[Record]


class UsersUpsert(Struct, forbid_unknown_fields=True):
    """The body of a request that stores users' features. If one record is invalid, none is written."""

    users: list[Record]


class Stored(Struct):
    """The reply to an upsert: how many records were written."""

    stored: int


class FeatureNames(Struct):
    """The features that the server's settings and models read, of items and of users."""

    items: list[str]
    users: list[str]
