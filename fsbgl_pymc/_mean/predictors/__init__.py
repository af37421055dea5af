"""The part of a field that other fields explain.

`variables` and `readings` are the predictors. `terms` makes regressors of them, which `selection`
chooses among and `training` fits, by `ridge`. The result is a `regression`, which may also read a
fine predictor's `detail` at the targets. `climate` adjusts another model's fields to the training.
"""

from .readings import Readings
from .regression import PredictorRegression
from .selection import Choice
from .training import FEWEST_REPLICATES, Training, neighbourhoods
from .variables import Level, Variable

__all__ = [
    "FEWEST_REPLICATES",
    "Choice",
    "Level",
    "PredictorRegression",
    "Readings",
    "Training",
    "Variable",
    "neighbourhoods",
]
