"""The entry points: estimate Q, and repeat the estimate on resampled replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from .caic import choose_by_caic
from .choice import PenaltyChoice, Progress
from .dc import TOLERANCE, Solution
from .matrices import as_penalty, as_precision
from .penalty import distance_weights
from .projection import Projection
from .recipe import Lasso, Recipe
from .validation import choose_by_validation


@dataclass(frozen=True, eq=False)
class PrecisionEstimate:
    """Q, with a record of how it was found.

    Attributes
    ----------
    precision : (J, J) array
        Q: finite, exactly symmetric and positive definite.
    penalty : float or (J, J) array
        The penalty that was given or chosen, on the scale of the paper's L. Under "cv" it
        differs between edges, and this is its mean before the adaptive reweighting.
    method : str
        How the penalty was set, as a short phrase.
    converged : bool
        Whether `gap` is within the tolerance.
    gap : float
        The largest violation of the optimality conditions, free of units; or ten times the last
        step's fall in the objective, if that is more.
    steps : int
        The number of steps in the final solve.
    objective : (steps + 1,) array
        The penalised L at the start of the final solve and after each step.
    path : dict of arrays
        For each penalty tried, "penalty", "edges", and "score" or "caic". The score is the
        held-out log density per replicate, less that of Q = alpha I. Empty for a given penalty.
    notes : tuple of str
        Anything the user should know about the result.
    recipe : object
        The estimator with every choice made, which `bootstrap` repeats.
    folds : sequence of (J, J) arrays
        Under "cv", its Q without each of the contiguous blocks of replicates.

    Examples
    --------
    >>> import pymc as pm
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields()
    >>> with pm.Model():
    ...     gp = fs.FullScale(fs.Cosine(2), precision=1.0, cov=None, nugget=1.0)
    ...     observed = gp.marginal_likelihood("y", fields - fields.mean("time"))
    >>> estimate = gp.estimate_precision({}, penalty=0.1)
    >>> estimate.precision.shape, estimate.converged
    ((4, 4), True)
    """

    precision: Floats = field(repr=False)
    penalty: float | Floats
    method: str
    converged: bool
    gap: float
    steps: int
    objective: Floats = field(repr=False)
    path: dict[str, Floats] = field(repr=False)
    notes: tuple[str, ...]
    recipe: Recipe = field(repr=False)
    folds: Sequence[Floats] = field(default=(), repr=False)


def estimate_precision(
    projection: Projection,
    penalty: str | ArrayLike = "cv",
    *,
    start: ArrayLike,
    n_parameters: int = 0,
    levels: ArrayLike | None = None,
    distances: ArrayLike | None = None,
    progress: Progress | None = None,
) -> PrecisionEstimate:
    """Estimate the sparse precision matrix of the basis coefficients.

    Parameters
    ----------
    projection : Projection
        The data, given D.
    penalty : "cv", "caic", float or (J, J) array
        A number is the paper's lambda: it applies off the diagonal, on the scale of L. A matrix
        is Lambda itself. "caic" picks lambda by the paper's rule. "cv" tunes a pooled, adaptive
        lasso on held-out replicates; with fewer than five it fits one variance per level.
    start : float or (J, J) array
        Where to start: alpha in Q = alpha I, or a precision matrix.
    n_parameters : int
        The number of parameters of D, which the cAIC counts.
    levels : (J,) array, optional
        The level of each function. "cv" pools the diagonal of Q within levels.
    distances : (J, J) array, optional
        Distances between the centres of the functions, in any unit, to weight the penalty by.
        NaN marks a function without a centre.
    progress : callable, optional
        Called with the work done and the total.
    """
    likelihood, size = projection.likelihood, projection.likelihood.size
    first = as_precision(start, "start", size)
    labels, weights = _labels(levels, size), _weights(distances, size)
    report = progress or _silent
    if not isinstance(penalty, str):
        matrix = as_penalty(penalty, size)
        if np.ndim(penalty) and distances is not None:
            raise ValueError("Give a penalty matrix or distances, not both: multiply them instead.")
        recipe = Lasso(matrix if distances is None else matrix * weights, first)
        given = matrix if np.ndim(penalty) else float(np.asarray(penalty))
        choice = PenaltyChoice(recipe, recipe.fit(likelihood), given, "given")
        report(1, 1)
    elif penalty == "cv":
        choice = choose_by_validation(likelihood, first, labels, weights, report)
    elif penalty == "caic":
        choice = choose_by_caic(projection, first, weights, n_parameters, report)
    else:
        raise ValueError(f'penalty must be "cv", "caic", a number or a matrix, not {penalty!r}.')

    solution, notes = choice.solution, choice.notes
    if not solution.converged:
        notes += (_explain(solution),)
    return PrecisionEstimate(
        precision=solution.precision,
        penalty=choice.penalty,
        method=choice.method,
        converged=solution.converged,
        gap=solution.gap,
        steps=len(solution.objective) - 1,
        objective=solution.objective - (likelihood.scores**2).sum(axis=1).mean(),
        path=choice.path,
        notes=notes,
        recipe=choice.recipe,
        folds=choice.folds,
    )


def bootstrap(
    projection: Projection,
    estimate: PrecisionEstimate,
    draws: int,
    rng: np.random.Generator,
    progress: Progress | None = None,
) -> Floats:
    """Estimate Q again on replicates drawn with replacement, at the penalty already chosen.

    No draw starts from the estimate's own graph, which would flatter its edges.

    Returns
    -------
    (draws, J, J) array
    """
    likelihood, size = projection.likelihood, projection.likelihood.size
    count = len(likelihood.scores)
    if draws < 1:
        raise ValueError(f"draws must be at least 1, not {draws}.")
    if count < 2:
        raise ValueError("The bootstrap resamples replicates, so it needs at least two.")
    if len(estimate.precision) != size:
        raise ValueError(
            f"The estimate has {len(estimate.precision)} functions, but the projection {size}."
        )
    result = np.empty((draws, size, size))
    for i in range(draws):
        result[i] = estimate.recipe.fit(likelihood.take(rng.integers(count, size=count))).precision
        (progress or _silent)(i + 1, draws)
    return result


def _explain(solution: Solution) -> str:
    remedy = "A larger penalty or a smaller basis helps."
    if solution.drifting:
        remedy = (
            "It was drifting towards a singular matrix, along combinations of basis functions "
            "that the data barely see. A larger penalty or a smaller basis helps."
        )
    return (
        f"The estimate of Q did not converge: after {len(solution.objective) - 1} steps its "
        f"optimality gap is {solution.gap:.2g}, above {TOLERANCE:g}. {remedy}"
    )


def _silent(done: int, total: int) -> None:
    """Report no progress."""


def _labels(levels: ArrayLike | None, size: int) -> Ints:
    if levels is None:
        return np.zeros(size, dtype=int)
    if np.shape(levels) != (size,):
        raise ValueError(f"levels must have shape {(size,)}, not {np.shape(levels)}.")
    return np.unique(np.asarray(levels), return_inverse=True)[1]


def _weights(distances: ArrayLike | None, size: int) -> Floats:
    if distances is None:
        return 1 - np.eye(size)
    array = np.asarray(distances, dtype=float)
    if array.shape != (size, size):
        raise ValueError(f"distances must have shape {(size, size)}, not {array.shape}.")
    if (array < 0).any() or np.isinf(array).any():
        raise ValueError("distances must be finite and not negative, or NaN where unknown.")
    return distance_weights((array + array.T) / 2)
