"""The methods that a fit and a posterior share: their arguments, their labels, and Dask."""

from .assessor import Assessor
from .fitted import POSTERIOR_DRAWS, FittedModel
from .predictor import Predictor

__all__ = ["POSTERIOR_DRAWS", "Assessor", "FittedModel", "Predictor"]
