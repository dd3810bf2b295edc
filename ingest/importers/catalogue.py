"""Each staged item's and user's features as they were at a given time."""

from functools import lru_cache
from typing import NamedTuple

import msgspec
from msgspec import Raw

from ingest.importers.staging import Kind, Stage, encode_features
from mirec.logs.records import NO_FEATURES

_CACHED_RECORDS = 20_000


class Description(NamedTuple):
    features: Raw
    channel: str | None


_UNDESCRIBED = Description(NO_FEATURES, None)


class Catalogue:
    def __init__(self, stage: Stage, channel_feature: str | None) -> None:
        self._stage, self._channel_feature = stage, channel_feature
        self._first = lru_cache(_CACHED_RECORDS)(self._look_up_first)
        self._carry_features_forward()

    def at(self, kind: Kind, record_id: str, time_ms: int) -> Description:
        """Later updates stay unseen. The first description also covers the time before it."""
        first, changes_ms = self._first(kind, record_id)
        if changes_ms is None or time_ms < changes_ms:
            return first
        query = """SELECT json FROM features WHERE kind = ? AND id = ? AND time_ms <= ?
            ORDER BY time_ms DESC LIMIT 1"""
        return self._description(self._stage.execute(query, (kind, record_id, time_ms)).fetchone()[0])

    def overridden(self, description: Description, features: bytes) -> Description:
        merged = msgspec.json.decode(description.features) | msgspec.json.decode(features)
        return self._description(encode_features(merged))

    def _look_up_first(self, kind: Kind, record_id: str) -> tuple[Description, int | None]:
        query = "SELECT json, time_ms FROM features WHERE kind = ? AND id = ? ORDER BY time_ms LIMIT 2"
        versions = self._stage.execute(query, (kind, record_id)).fetchall()
        first = self._description(versions[0][0]) if versions else _UNDESCRIBED
        return first, versions[1][1] if len(versions) > 1 else None

    def _description(self, features: bytes) -> Description:
        value = msgspec.json.decode(features).get(self._channel_feature) if self._channel_feature else None
        return Description(Raw(features), channel_name(value))

    def _carry_features_forward(self) -> None:
        """An update names only the features that change, and null removes one."""
        query = """SELECT rowid, kind, id, json FROM features WHERE (kind, id) IN
            (SELECT kind, id FROM features GROUP BY kind, id HAVING count(*) > 1 OR instr(json, ':null'))
            ORDER BY kind, id, time_ms"""
        record = None
        features: dict[str, object] = {}
        for row, kind, record_id, text in self._stage.execute(query):
            features = (features if record == (kind, record_id) else {}) | msgspec.json.decode(text)
            record, present = (kind, record_id), {name: v for name, v in features.items() if v is not None}
            self._stage.execute(
                "UPDATE features SET json = ? WHERE rowid = ?", (encode_features(present), row)
            )


def channel_name(value: object) -> str | None:
    """A list gives its first value."""
    if isinstance(value, list):
        value = value[0] if value else None
    if value is None:
        return None
    return (str(value).lower() if isinstance(value, bool) else str(value).strip()) or None
