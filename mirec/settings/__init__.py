"""Typed, bounded settings from one TOML file, the environment and flags."""

from mirec.settings.channels import BoundsOverride, ChannelSettings, GroupSettings
from mirec.settings.feeds import FeedSettings
from mirec.settings.load import load_settings
from mirec.settings.root import Limits, Settings

__all__ = [
    "BoundsOverride",
    "ChannelSettings",
    "FeedSettings",
    "GroupSettings",
    "Limits",
    "Settings",
    "load_settings",
]
