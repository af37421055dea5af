"""Estimators of Q with every choice made, which can be repeated on other replicates."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Ints
from .dc import MAX_STEPS, TOLERANCE, Solution, minimise
from .diagonal import fit_diagonal
from .likelihood import PrecisionLikelihood
from .penalty import Penalty

_LASSO_STEPS = 40  # the lasso only starts an adaptive fit off
_BOLD_STEPS = 150  # a bolder fit that needs more is drifting, and a plainer one replaces it
_EASING = 6.0  # the penalty on an edge halves at a partial correlation near 1/6


@dataclass(frozen=True, eq=False)
class Lasso:
    """The paper's estimator, with the penalty matrix `weights`."""

    weights: Floats
    start: Floats

    def fit(self, likelihood: PrecisionLikelihood) -> Solution:
        return minimise(likelihood, Penalty(self.weights), self.start)


@dataclass(frozen=True, eq=False)
class Independent:
    """A diagonal Q, drawn towards one value per level as if by `prior` more replicates.

    An infinite prior gives exactly one variance per level. `start` holds the first variances.
    """

    start: Floats
    levels: Ints
    prior: float = np.inf

    def fit(self, likelihood: PrecisionLikelihood, tolerance: float = TOLERANCE) -> Solution:
        pooling = self.prior / likelihood.replicates
        return fit_diagonal(likelihood, self.start, self.levels, pooling, tolerance)


@dataclass(frozen=True, eq=False)
class Graph:
    """The graph estimator that cross-validation tunes. Its settings are free of units.

    Attributes
    ----------
    pilot : Independent
        The fit without edges, whose variances set the scale of every penalty.
    levels : (J,) array of int
        The sets of functions whose diagonal entries are pooled.
    weights : (J, J) array
        The relative penalty on each edge.
    prior : float
        The pull of the diagonal towards its level, counted in replicates.
    threshold : float
        The lasso penalty, in standard errors of a sample correlation.
    boost : float or None
        If given, the lasso is followed by an adaptive fit, in which weak edges pay this multiple
        of its penalty and strong edges much less.
    caution : float
        Scales the pull towards the pilot where the data leave the coefficients undetermined.
    """

    pilot: Independent
    levels: Ints
    weights: Floats
    prior: float
    threshold: float = 1.0
    boost: float | None = None
    caution: float = 1.0

    def penalty(self, likelihood: PrecisionLikelihood, variance: Floats, adaptive: bool) -> Penalty:
        """The penalty of the lasso or of the adaptive fit, given the pilot's variances."""
        sd, error = np.sqrt(variance), 1 / np.sqrt(likelihood.replicates)
        boost = self.boost if adaptive else None
        return Penalty(
            weights=np.outer(sd, sd) * self.weights * (self.threshold * error * (boost or 1)),
            easing=np.sqrt(_EASING) * sd if boost else None,
            pooling=self.prior / likelihood.replicates,
            levels=self.levels,
            barrier=self.caution * unseen_share(likelihood, variance) * min(1, 10 * error),
            anchor=variance,
        )

    def fit(self, likelihood: PrecisionLikelihood) -> Solution:
        start = self.pilot.fit(likelihood).precision
        variance = 1 / start.diagonal()
        if self.boost:
            lasso = self.penalty(likelihood, variance, adaptive=False)
            start = minimise(likelihood, lasso, start, 10 * TOLERANCE, _LASSO_STEPS).precision
        penalty = self.penalty(likelihood, variance, adaptive=True)
        plain = self.boost is None and self.caution == 1
        return minimise(likelihood, penalty, start, max_steps=MAX_STEPS if plain else _BOLD_STEPS)


def unseen_share(likelihood: PrecisionLikelihood, variance: Floats) -> float:
    """The share of the coefficients' freedom that a field does not pin down: 1 - tr(hat) / J."""
    return max(1 - likelihood.hat_trace(likelihood.reduce(variance)) / len(variance), 0.0)


Recipe = Lasso | Independent | Graph
