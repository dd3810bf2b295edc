"""Measures view rates and delays, and estimates the views still to come. No clock and no I/O."""

from exposure_controller.views.cohorts import ServedSlots
from exposure_controller.views.estimator import ViewEstimator
from exposure_controller.views.memory import ViewMemory

__all__ = ["ServedSlots", "ViewEstimator", "ViewMemory"]
