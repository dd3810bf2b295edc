"""Live changes to an experiment, which override the settings file, and their audit log."""

import time

from mirec.redis.codec import VersionedCodec
from mirec.redis.connection import call
from mirec.settings.experiments import ExperimentSettings
from mirec.store.audit import replace_audited
from mirec.store.experiments.keys import record_name
from mirec.store.feed import FeedStore
from mirec.wire.experiments import ExperimentAuditEntry, ExperimentChange, ExperimentControls
from mirec.wire.times import iso

_CHANGES = VersionedCodec("an experiment's live changes in Redis", ExperimentChange)
_AUDIT = VersionedCodec("the audit of experiments", ExperimentAuditEntry)
_AUDIT_KEY_NAME = "audit/experiments"


async def read_controls(store: FeedStore, name: str, experiment: ExperimentSettings) -> ExperimentControls:
    """The coverage and the state in force."""
    return decode_controls(experiment, await call(store.redis, "GET", controls_key(store, name)))


def decode_controls(experiment: ExperimentSettings, stored: bytes | None) -> ExperimentControls:
    return _in_force(experiment, _decode(stored))


async def change_controls(
    store: FeedStore, name: str, experiment: ExperimentSettings, change: ExperimentChange, *, who: str
) -> ExperimentControls:
    """Store and audit a change atomically, and return what is then in force."""
    key = controls_key(store, name)
    while True:
        stored = await call(store.redis, "GET", key) or b""
        earlier = _decode(stored)
        changes = ExperimentChange(
            earlier.coverage if change.coverage is None else change.coverage,
            earlier.stopped if change.stopped is None else change.stopped,
        )
        before = _in_force(experiment, earlier)
        after = _in_force(experiment, changes)
        entry = ExperimentAuditEntry(iso(time.time()), who, name, before, after)
        entries = [_AUDIT.pack(entry)] if changes != earlier else []
        audit_key = store.key(_AUDIT_KEY_NAME)
        value = _CHANGES.pack(changes)
        if await replace_audited(store.redis, key, audit_key, read=stored, value=value, entries=entries):
            return after


async def read_experiment_audit(store: FeedStore, *, limit: int) -> list[ExperimentAuditEntry]:
    """Return the latest entries, newest first."""
    stored = await call(store.redis, "LRANGE", store.key(_AUDIT_KEY_NAME), 0, limit - 1)
    return [_AUDIT.unpack(entry) for entry in stored]


def controls_key(store: FeedStore, name: str) -> str:
    return store.key(record_name(name, "controls"))


def _decode(stored: bytes | None) -> ExperimentChange:
    return _CHANGES.unpack(stored) if stored else ExperimentChange()


def _in_force(experiment: ExperimentSettings, changes: ExperimentChange) -> ExperimentControls:
    coverage = experiment.coverage if changes.coverage is None else changes.coverage
    return ExperimentControls(coverage, bool(changes.stopped))
