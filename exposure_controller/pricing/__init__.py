"""Computes prices and cap allowances from exposure counts and workers' reports. No clock and no I/O."""

from exposure_controller.pricing.cap_budget import Counts
from exposure_controller.pricing.channel_status import ChannelStatus
from exposure_controller.pricing.pricer import Pricer
from exposure_controller.pricing.state import PricerState

__all__ = ["ChannelStatus", "Counts", "Pricer", "PricerState"]
