"""Estimators of Q with every choice made, which can be repeated on other replicates."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Ints
from .dc import MAX_STEPS, TOLERANCE, Solution, minimise
from .diagonal import fit_diagonal
from .likelihood import Likelihood
from .penalty import Penalty


@dataclass(frozen=True, eq=False)
class Lasso:
    """The paper's estimator, with the penalty matrix `weights`."""

    weights: Floats
    start: Floats

    def fit(self, likelihood: Likelihood) -> Solution:
        return minimise(likelihood, Penalty(self.weights), self.start)


@dataclass(frozen=True, eq=False)
class Pooled:
    """The estimator that cross-validation tunes. Its settings are free of units and of N.

    Attributes
    ----------
    variance : (J,) array
        The variances to start from.
    levels : (J,) array of int
        The sets of functions that are pooled.
    weights : (J, J) array
        The relative penalty on each edge.
    prior : float
        The pull of the diagonal towards its level, counted in replicates. Infinity ties it.
    threshold : float
        The penalty, in standard errors of a sample correlation. Infinity allows no edge.
    easing : float
        How fast the penalty on an edge falls as the edge grows. Zero is the plain lasso.
    """

    variance: Floats
    levels: Ints
    weights: Floats
    prior: float = np.inf
    threshold: float = np.inf
    easing: float = 0.0

    def diagonal(self, likelihood: Likelihood, tolerance: float = TOLERANCE) -> Solution:
        """The fit without edges."""
        pooling = self.prior / likelihood.replicates
        return fit_diagonal(likelihood, self.variance, self.levels, pooling, tolerance)

    def penalty(self, likelihood: Likelihood, independent: Floats) -> Penalty:
        """The penalty, on the scale of the diagonal precision matrix `independent`."""
        sd = 1 / np.sqrt(independent.diagonal())
        strength = self.threshold / np.sqrt(likelihood.replicates)
        return Penalty(
            strength * self.weights * np.outer(sd, sd),
            np.sqrt(self.easing) * sd if self.easing else None,
            self.prior / likelihood.replicates,
            self.levels,
        )

    def fit(self, likelihood: Likelihood) -> Solution:
        independent = self.diagonal(likelihood)
        if np.isinf(self.threshold):
            return independent
        penalty = self.penalty(likelihood, independent.precision)
        return minimise(likelihood, penalty, independent.precision, TOLERANCE, MAX_STEPS)
