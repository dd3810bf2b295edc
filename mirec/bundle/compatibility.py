"""Checks that a bundle is compatible with a feed's settings."""

from pathlib import Path

from mirec.bundle import Bundle, bundle_stamp, load_bundle
from mirec.errors import MirecError, SettingsError
from mirec.settings import FeedSettings


def load_for_feed(name: str, feed: FeedSettings, path: Path) -> Bundle:
    """Load a bundle, and raise if it is damaged or does not predict an action that the feed gives a weight.

    A retrained model may lack some, since the next run learns them.
    """
    bundle = load_bundle(path)
    weighted = [action for action, weight in feed.weights.items() if weight]
    unknown = [action for action in weighted if action not in bundle.actions]
    if unknown == weighted or (unknown and not feed.retrain):
        raise MirecError(
            f"feeds.{name}.weights gives {', '.join(unknown) or 'no action'} a weight, "
            f"but the bundle at {path} predicts only {', '.join(bundle.actions)}"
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
        # No retrainer adds actions to an arm's own model.
        retrain = None if arm_name in feed.arms_with_own_model else feed.retrain
        if bundle_stamp(settings.model) is not None:
            load_for_feed(key, settings.model_copy(update={"retrain": retrain}), settings.model)
        elif arm_name in feed.arms_with_own_model:
            raise SettingsError(f"there is no bundle at {settings.model}", field=f"feeds.{key}.model")
