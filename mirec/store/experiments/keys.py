"""Where an experiment's records are."""

from mirec.redis.keys import encoded_name
from mirec.store.feed import FeedStore


def record_name(experiment: str, record: str) -> str:
    """The name of one of an experiment's records, among those of its feed or of a partition."""
    return f"experiments/{encoded_name(experiment)}/{record}"


def arm_store(store: FeedStore, experiment: str, arm: str) -> FeedStore:
    """The store of an arm's own events, counts and prices, which are kept as if it were a feed.

    Neither a feed's name nor an experiment's can hold a slash, so it is no other's.
    """
    return FeedStore(store.redis, store.keys, f"{store.name}/{experiment}/{arm}")
