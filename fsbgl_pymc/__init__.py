"""Exact, fast Gaussian models of large nonstationary spatial fields, for PyMC."""

from ._bases import Cosine, EOFs, Needlets, WendlandBasis
from ._data import as_fields, open_fields, open_places
from ._fitting import Fit, Regression, compare, fit
from ._model import (
    Covariance,
    FullScale,
    GaspariCohn,
    Posterior,
    TaperedMatern,
    Wendland,
    laplace,
    nuts_start,
)
from ._prediction.surface import interpolator
from ._types import FitWarning
from ._version import __version__

__all__ = [
    "Cosine",
    "Covariance",
    "EOFs",
    "Fit",
    "FitWarning",
    "FullScale",
    "GaspariCohn",
    "Needlets",
    "Posterior",
    "Regression",
    "TaperedMatern",
    "Wendland",
    "WendlandBasis",
    "__version__",
    "as_fields",
    "compare",
    "fit",
    "interpolator",
    "laplace",
    "nuts_start",
    "open_fields",
    "open_places",
]
