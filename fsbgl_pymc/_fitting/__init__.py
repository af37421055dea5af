"""The staged fit and its result."""

from .api import compare, fit, load
from .maps import Regression
from .result import Fit

__all__ = ["Fit", "Regression", "compare", "fit", "load"]
