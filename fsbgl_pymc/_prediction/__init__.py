"""Kriging, simulation and scores, mixed over a posterior."""

from .component import Component, MeanError, SiteValues
from .predictor import POSTERIOR_DRAWS, Predictor
from .problem import KrigingSystem

__all__ = ["POSTERIOR_DRAWS", "Component", "KrigingSystem", "MeanError", "Predictor", "SiteValues"]
