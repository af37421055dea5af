"""Predictions from fields that form series.

The covariance is a product of one in time and one in space. So once the gaps at the given places
are filled, from all times together, each field is kriged by itself, with the factor of a complete
one. What that kriging misses is independent of the data, and follows the same autoregression.
"""

from .draws import draw_series
from .filling import Filling, fillings
from .moments import gap_variances, log_density, predictive

__all__ = ["Filling", "draw_series", "fillings", "gap_variances", "log_density", "predictive"]
