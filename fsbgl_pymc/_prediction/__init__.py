"""Kriging, simulation and scores, mixed over a posterior."""

from .assessor import Assessor
from .component import Component
from .fitted import POSTERIOR_DRAWS, FittedModel
from .predictor import Predictor
from .system import KrigingSystem

__all__ = ["POSTERIOR_DRAWS", "Assessor", "Component", "FittedModel", "KrigingSystem", "Predictor"]
