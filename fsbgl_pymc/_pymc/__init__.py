"""The PyMC layer: covariances, priors, the Op, the distribution and its inference."""

from .covariances import Covariance, GaspariCohn, TaperedMatern, Wendland
from .fullscale import FullScale
from .inference.laplace import laplace, nuts_start
from .posterior import Posterior

__all__ = [
    "Covariance",
    "FullScale",
    "GaspariCohn",
    "Posterior",
    "TaperedMatern",
    "Wendland",
    "laplace",
    "nuts_start",
]
