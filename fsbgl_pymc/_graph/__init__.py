"""Estimation of the sparse precision Q of the basis coefficients, with D held fixed."""

from .estimate import PrecisionEstimate, bootstrap, estimate_precision
from .glasso import LassoSolution, graphical_lasso
from .projection import Projection

__all__ = [
    "LassoSolution",
    "PrecisionEstimate",
    "Projection",
    "bootstrap",
    "estimate_precision",
    "graphical_lasso",
]
