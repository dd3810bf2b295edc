"""Point-in-time lookup of the features of staged items and users."""

from functools import lru_cache
from typing import NamedTuple

import msgspec
from msgspec import Raw

from ingest.importers.staging import Kind, Stage, encode_features
from mirec.logs.records import NO_FEATURES

_CACHED_RECORDS = 20_000


class FeatureSnapshot(NamedTuple):
    """An item's or user's features at one time, as JSON, with the channel that they name."""

    features: Raw
    channel: str | None


_EMPTY_SNAPSHOT = FeatureSnapshot(NO_FEATURES, None)


class FeatureHistory:
    """Looks up staged features by time. Creating it rewrites the staged updates as complete versions."""

    def __init__(self, stage: Stage, channel_feature: str | None) -> None:
        self._stage = stage
        self._channel_feature = channel_feature
        self._first_version = lru_cache(_CACHED_RECORDS)(self._load_first_version)
        self._kinds = {kind for (kind,) in stage.execute("SELECT DISTINCT kind FROM features")}
        self._carry_features_forward()

    def as_of(self, kind: Kind, record_id: str, time_ms: int) -> FeatureSnapshot:
        """Return the features in effect at `time_ms`. The first version also covers all earlier times."""
        if kind not in self._kinds:
            return _EMPTY_SNAPSHOT
        first, first_update_ms = self._first_version(kind, record_id)
        if first_update_ms is None or time_ms < first_update_ms:
            return first
        query = """SELECT json FROM features WHERE kind = ? AND id = ? AND time_ms <= ?
            ORDER BY time_ms DESC LIMIT 1"""
        return self._snapshot(self._stage.execute(query, (kind, record_id, time_ms)).fetchone()[0])

    def with_overrides(self, snapshot: FeatureSnapshot, features: bytes) -> FeatureSnapshot:
        """Return `snapshot` with the JSON object `features` merged over it."""
        merged = msgspec.json.decode(snapshot.features) | msgspec.json.decode(features)
        return self._snapshot(encode_features(merged))

    def _load_first_version(self, kind: Kind, record_id: str) -> tuple[FeatureSnapshot, int | None]:
        """Return a record's first version and the time of its second, or None if it has no second."""
        query = "SELECT json, time_ms FROM features WHERE kind = ? AND id = ? ORDER BY time_ms LIMIT 2"
        versions = self._stage.execute(query, (kind, record_id)).fetchall()
        first = self._snapshot(versions[0][0]) if versions else _EMPTY_SNAPSHOT
        return first, versions[1][1] if len(versions) > 1 else None

    def _snapshot(self, features: bytes) -> FeatureSnapshot:
        value = msgspec.json.decode(features).get(self._channel_feature) if self._channel_feature else None
        return FeatureSnapshot(Raw(features), channel_name(value))

    def _carry_features_forward(self) -> None:
        """Rewrite each update as a complete set of features.

        A staged update names only the features that change, and a null value removes a feature.
        """
        query = """SELECT rowid, kind, id, json FROM features WHERE (kind, id) IN
            (SELECT kind, id FROM features GROUP BY kind, id HAVING count(*) > 1 OR instr(json, ':null'))
            ORDER BY kind, id, time_ms"""
        previous_record = None
        features: dict[str, object] = {}
        for rowid, kind, record_id, text in self._stage.execute(query):
            features = (features if previous_record == (kind, record_id) else {}) | msgspec.json.decode(text)
            previous_record = (kind, record_id)
            present = {name: value for name, value in features.items() if value is not None}
            self._stage.execute(
                "UPDATE features SET json = ? WHERE rowid = ?", (encode_features(present), rowid)
            )


def channel_name(value: object) -> str | None:
    """Convert a feature's value to a channel name, or None if it is empty. A list uses its first element."""
    if isinstance(value, list):
        value = value[0] if value else None
    if value is None:
        return None
    return (str(value).lower() if isinstance(value, bool) else str(value).strip()) or None
