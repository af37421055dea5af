"""Names that every layer shares: array types, and the package's warning."""

import sys
import warnings
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

EngineName = Literal["auto", "zonal", "banded", "cholmod", "dense", "vecchia"]
ENGINES: tuple[EngineName, ...] = get_args(EngineName)


class FitWarning(UserWarning):
    """A result was produced, but there is a reason to look at it twice.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", FitWarning)  # makes any of them stop the program
    """


def warn(message: str) -> None:
    """Issue a FitWarning that points at the user's own call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals["__name__"].startswith(("fsbgl_pymc", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


class NotPositiveDefinite(np.linalg.LinAlgError):
    """A covariance or precision matrix has no Cholesky factor."""
