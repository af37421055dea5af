"""The PyMC layer: covariances, priors, the Op, the distribution and its inference."""

from .covariances import Covariance, GaspariCohn, Wendland
from .fullscale import FullScale
from .inference.laplace import laplace, nuts_start
from .matern_family import Matern, TaperedMatern
from .posterior import Posterior

__all__ = [
    "Covariance",
    "FullScale",
    "GaspariCohn",
    "Matern",
    "Posterior",
    "TaperedMatern",
    "Wendland",
    "laplace",
    "nuts_start",
]
