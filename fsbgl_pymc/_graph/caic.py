"""The paper's choice of penalty: lower it until the conditional AIC levels off."""

import numpy as np

from .._types import Floats
from .choice import PenaltyChoice, Progress
from .dc import TOLERANCE, largest_penalty, minimise
from .diagonal import fit_diagonal
from .matrices import count_edges, invert
from .penalty import Penalty
from .projection import Projection
from .recipe import Lasso

_PER_DECADE = 2
_DECADES = 4
_PLATEAU = 1e-4  # relative change in a decade


def levels_off(caic: list[float]) -> bool:
    """Whether the last decade changed the cAIC by under 0.01%, and by less than the one before.

    The second condition passes over the flat start of the path, where the first edges enter.
    """
    if len(caic) < _PER_DECADE + 2:
        return False
    last, before = (abs(caic[-i] - caic[-i - _PER_DECADE]) for i in (1, 2))
    return last < _PLATEAU * abs(caic[-1]) and last <= before


def choose_by_caic(
    projection: Projection, start: Floats, weights: Floats, n_parameters: int, progress: Progress
) -> PenaltyChoice:
    """Follow a warm-started path down from the penalty at which the first edge enters."""
    likelihood, variance = projection.likelihood, invert(start).diagonal()
    solutions = [fit_diagonal(likelihood, variance, np.arange(len(start)), 0.0, TOLERANCE)]
    caic = [projection.caic(solutions[0].precision, n_parameters)]
    top = largest_penalty(likelihood, solutions[0].precision, weights)
    grid = top * np.logspace(0, -_DECADES, _DECADES * _PER_DECADE + 1)
    while len(caic) < len(grid) and not levels_off(caic):
        progress(len(caic), len(grid))
        penalty = Penalty(grid[len(caic)] * weights)
        solutions.append(minimise(likelihood, penalty, solutions[-1].precision))
        caic.append(projection.caic(solutions[-1].precision, n_parameters))
    progress(len(grid), len(grid))

    notes: tuple[str, ...] = ()
    best = len(caic) - 1 - _PER_DECADE
    if not levels_off(caic):
        best = int(np.argmin(caic))
        edge = ", at the edge of the grid" if best == len(grid) - 1 else ""
        notes = (
            f"The cAIC did not level off, so the penalty with its lowest value was taken{edge}. "
            'The cAIC does not count edges and can overfit: compare with penalty="cv".',
        )
    path = {
        "penalty": grid[: len(caic)],
        "edges": np.array([count_edges(solution.precision) for solution in solutions]),
        "caic": np.array(caic),
    }
    recipe = Lasso(grid[best] * weights, solutions[0].precision)
    return PenaltyChoice(recipe, solutions[best], float(grid[best]), "chosen by cAIC", path, notes)
