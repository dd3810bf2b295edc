"""Checks that a bundle is compatible with a feed's settings."""

import logging
from pathlib import Path

from mirec.bundle import Bundle, bundle_stamp, load_bundle
from mirec.errors import MirecError, SettingsError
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


def check_arms(name: str, feed: FeedSettings) -> None:
    """Raise if an arm names a model or weights that it cannot score with.

    A feed may wait for its first bundle, but an arm that did would be judged by pages that are not its own.
    """
    for arm_name, arm in feed.arms.items():
        settings = feed.for_arm(arm_name)
        key = f"{name}.experiments.{feed.experiment}.arms.{arm_name}"
        if settings.model is None or (arm.model is None and arm.weights is None):
            continue
        if bundle_stamp(settings.model) is not None:
            load_for_feed(key, settings, settings.model)
        elif arm_name in feed.arms_with_own_model:
            raise SettingsError(f"there is no bundle at {settings.model}", field=f"feeds.{key}.model")
