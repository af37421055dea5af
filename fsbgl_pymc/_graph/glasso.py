"""The graphical lasso of a covariance matrix, solved until its optimality conditions hold."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, NotPositiveDefinite
from .matrices import as_penalty, as_precision, cholesky, invert, symmetric
from .sweeps import optimality_gap, solve_lasso


@dataclass(frozen=True, eq=False)
class LassoSolution:
    """The result of `graphical_lasso`.

    Attributes
    ----------
    precision, covariance : (J, J) array
        Q, exactly symmetric and positive definite, and its inverse.
    objective : float
        -log det Q + tr(S Q) + sum |Lambda * Q|.
    gap : float
        The largest violation of the optimality conditions, on the scale of a correlation.
    converged : bool
        Whether `gap` is within the tolerance.
    sweeps : int
        The number of passes over the columns.
    """

    precision: Floats
    covariance: Floats
    objective: float
    gap: float
    converged: bool
    sweeps: int


def graphical_lasso(
    S: ArrayLike,
    penalty: ArrayLike,
    start: ArrayLike | None = None,
    *,
    tolerance: float = 1e-5,
    max_sweeps: int = 1000,
) -> LassoSolution:
    """Minimise -log det Q + tr(S Q) + sum |Lambda * Q| over positive definite Q.

    Parameters
    ----------
    S : (J, J) array
        A covariance matrix. It may be singular.
    penalty : float or (J, J) array
        Lambda. A number applies off the diagonal only. Both triangles count.
    start : (J, J) array, optional
        A precision matrix near the solution.
    tolerance : float
        The optimality gap at which to stop.
    max_sweeps : int
        The most passes over the columns.
    """
    size = len(np.atleast_1d(S))
    moment, weights = symmetric(S, "S", size), as_penalty(penalty, size)
    moment += np.diag(weights.diagonal())
    variances, kappa = moment.diagonal(), np.zeros(size)
    if not (variances > 0).all():
        raise ValueError("S has a variance that is not positive. Drop it or penalise its diagonal.")
    precision = np.diag(1 / variances) if start is None else as_precision(start, "start", size)
    covariance = invert(precision)
    gap = optimality_gap(moment, weights, kappa, precision, covariance)
    sweeps, accuracy = 0, tolerance / 2
    while gap > tolerance and sweeps < max_sweeps and accuracy > 1e-16:
        trial, used = solve_lasso(
            moment, weights, kappa, precision, covariance, gap, accuracy, max_sweeps - sweeps
        )
        if not np.isfinite(trial).all():
            raise ValueError(
                "The graphical lasso has no solution: S is indefinite, or singular where the "
                "penalty is zero. Give a covariance matrix, and raise the penalty."
            )
        sweeps += used
        try:
            precision, covariance = trial, invert(trial)
        except NotPositiveDefinite:
            accuracy /= 100
            continue
        gap = optimality_gap(moment, weights, kappa, precision, covariance)
        accuracy *= tolerance / max(4 * gap, tolerance)
    np.fill_diagonal(weights, 0)
    objective = np.vdot(moment, precision) + np.vdot(weights, np.abs(precision))
    objective -= 2 * np.log(cholesky(precision).diagonal()).sum()
    return LassoSolution(precision, covariance, float(objective), gap, gap <= tolerance, sweeps)
