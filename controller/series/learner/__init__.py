"""Forecasts of load, PV and hot-water use, learned from the site's own measurements."""

from controller.series.learner.forecast import Learner
from controller.series.learner.traits import Kind

__all__ = ["Kind", "Learner"]
