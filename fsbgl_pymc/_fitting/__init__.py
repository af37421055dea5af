"""The staged fit and its result."""

from .._maps.maps import Regression
from .api import compare, fit, load
from .result import Fit

__all__ = ["Fit", "Regression", "compare", "fit", "load"]
