"""Checks that a bundle is compatible with a feed's settings."""

import logging
from pathlib import Path

from mirec.bundle import Bundle, load_bundle
from mirec.errors import MirecError
from mirec.settings import FeedSettings

logger = logging.getLogger(__name__)


def load_for_feed(name: str, feed: FeedSettings, path: Path) -> Bundle:
    """Load a bundle, and raise if it is damaged or predicts no action that the feed gives a weight."""
    bundle = load_bundle(path)
    if not any(feed.weights.get(action) for action in bundle.actions):
        raise MirecError(
            f"the bundle at {path} predicts {', '.join(bundle.actions)}, "
            f"but feeds.{name}.weights gives none of those a weight"
        )
    if unknown := [action for action in feed.weights if action not in bundle.actions]:
        logger.warning(
            "the bundle does not predict some weighted actions", extra={"feed": name, "actions": unknown}
        )
    return bundle
