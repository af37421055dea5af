"""Kriging, simulation and scores, mixed over a posterior."""

from .component import Component, Local, MeanError
from .predictor import POSTERIOR_DRAWS, Predictor
from .problem import Problem

__all__ = ["POSTERIOR_DRAWS", "Component", "Local", "MeanError", "Predictor", "Problem"]
