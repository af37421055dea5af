"""The Woodbury algebra over any engine: densities, gradients, and conditioning on data."""

from .conditioned import Conditioned
from .gaps import plan_batches
from .likelihood import PARTS, Evaluation, Likelihood
from .statistics import generalised_least_squares, leave_one_out, project
from .system import CovarianceParameters, System, zonal_obstacle
from .woodbury import Woodbury

__all__ = [
    "PARTS",
    "Conditioned",
    "CovarianceParameters",
    "Evaluation",
    "Likelihood",
    "System",
    "Woodbury",
    "generalised_least_squares",
    "leave_one_out",
    "plan_batches",
    "project",
    "zonal_obstacle",
]
