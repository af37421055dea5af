"""Names that every layer shares: array types, and the package's warning."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


class FitWarning(UserWarning):
    """A result was produced, but there is a reason to look at it twice."""


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A covariance or precision matrix has no Cholesky factor."""
