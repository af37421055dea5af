"""The part of a field that other fields explain: a ridge regression at each place."""

from .regression import FEWEST_REPLICATES, PredictorRegression, regress
from .variables import Level, Variable

__all__ = ["FEWEST_REPLICATES", "Level", "PredictorRegression", "Variable", "regress"]
