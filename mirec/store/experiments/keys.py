"""Where an experiment's records are."""

from dataclasses import replace

from mirec.redis.keys import encoded_name
from mirec.store.feed import FeedStore


def record_name(experiment: str, record: str) -> str:
    """The name of one of an experiment's records, among those of its feed or of a partition."""
    return f"experiments/{encoded_name(experiment)}/{record}"


def arm_store(store: FeedStore, experiment: str, arm: str) -> FeedStore:
    """The store of an arm's prices and of its workers' reports, which are under its feed's hash tag."""
    return replace(store, prefix=record_name(experiment, f"arms/{encoded_name(arm)}/"))
