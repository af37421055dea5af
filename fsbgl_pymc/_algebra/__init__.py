"""The Woodbury algebra over any engine: densities, gradients, and conditioning on data."""

from .._small_scale.gaps import plan_batches
from .conditioned import Conditioned
from .likelihood import PARTS, Evaluation, Likelihood
from .precision import Precision
from .scales import ScaleLikelihood
from .statistics import generalised_least_squares, leave_one_out, leave_one_out_errors, project
from .system import CovarianceParameters, System
from .woodbury import Woodbury

__all__ = [
    "PARTS",
    "Conditioned",
    "CovarianceParameters",
    "Evaluation",
    "Likelihood",
    "Precision",
    "ScaleLikelihood",
    "System",
    "Woodbury",
    "generalised_least_squares",
    "leave_one_out",
    "leave_one_out_errors",
    "plan_batches",
    "project",
]
