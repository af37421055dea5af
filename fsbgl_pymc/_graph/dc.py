"""The difference-of-convex (DC) solver for Q.

Each step replaces the concave part of the penalised likelihood by its tangent, which leaves a
graphical lasso on the posterior second moment of the coefficients. Two devices speed it up:
momentum, and a sharper update for coefficients without edges. A step is kept only if it lowers
the objective, and the plain step is the fallback.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats, NotPositiveDefinite
from .likelihood import PrecisionLikelihood
from .matrices import invert_with_logdet, isolated
from .penalty import Bound, Penalty
from .sweeps import optimality_gap, solve_lasso
from .variance import growth_gap, lowest_variance, next_variance

TOLERANCE = 1e-3
MAX_STEPS = 400
_MAX_SWEEPS = 100
_INFLATED = 200.0  # a marginal variance this many times its conditional one is nearly singular


@dataclass(frozen=True, eq=False)
class Solution:
    """Q, its optimality gap, and the objective (up to a constant) at the start and each step."""

    precision: Floats
    gap: float
    converged: bool
    objective: Floats
    drifting: bool = False


@dataclass(frozen=True, eq=False)
class Iterate:
    """One Q, with the objective there and the graphical lasso that bounds it from above."""

    precision: Floats
    covariance: Floats
    value: float
    moment: Floats
    bound: Bound
    expected: Floats
    observed: Floats

    @classmethod
    def at(cls, precision: Floats, likelihood: PrecisionLikelihood, penalty: Penalty) -> "Iterate":
        (covariance, logdet), mixing = invert_with_logdet(precision), likelihood.mixing
        across = covariance if mixing is None else mixing @ covariance
        fit = likelihood.evaluate(across if mixing is None else across @ mixing.T)
        bound = penalty.bound(precision, logdet)
        moment = across.T @ ((fit.residuals.T @ fit.residuals - fit.expected) @ across)
        moment += covariance
        moment.flat[:: len(moment) + 1] += bound.linear
        moment /= 1 + bound.barrier
        value = fit.value + bound.value
        return cls(precision, covariance, value, moment, bound, *likelihood.power(fit))

    @cached_property
    def lasso(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The graphical lasso's S, Lambda and kappa, then this Q and its inverse."""
        bound, share = self.bound, 1 / (1 + self.bound.barrier)
        weights = share * bound.weights if bound.barrier else bound.weights
        return self.moment, weights, share * bound.kappa, self.precision, self.covariance

    def gap(self) -> float:
        """The bound touches the objective, so they share their optimality conditions."""
        free = isolated(self.precision) & (self.bound.linear == 0)
        return max(
            (1 + self.bound.barrier) * optimality_gap(*self.lasso),
            growth_gap(self.expected[free], self.observed[free]),
        )

    def step(self, accuracy: float) -> Floats:
        """The plain DC step."""
        return solve_lasso(*self.lasso, 10 * accuracy, accuracy, _MAX_SWEEPS)[0]

    def sharpen(self, step: Floats) -> Floats:
        """The step, with the faster update for coefficients that have no edge before or after."""
        alone = np.flatnonzero(isolated(self.precision) & isolated(step))
        if not alone.size:
            return step
        variance = self.covariance.diagonal()
        pull = self.observed * variance**2 + self.bound.linear
        kappa, result = self.bound.kappa + self.bound.barrier, step.copy()
        result[alone, alone] = 1 / next_variance(variance, self.expected, pull, kappa)[alone]
        return result


def _extrapolate(new: Floats, old: Floats, momentum: float, expected: Floats) -> Floats:
    """Carry on from old through new, in log diagonal and partial correlations, keeping signs."""
    entries = np.flatnonzero(new != 0)
    rows, columns = np.divmod(entries, len(new))
    now, before = np.sqrt(new.diagonal()), np.sqrt(old.diagonal())
    partial = new.flat[entries] / (now[rows] * now[columns])
    change = partial - old.flat[entries] / (before[rows] * before[columns])
    moved = partial + momentum * change
    scale = now * np.clip(now / before, 0.5, 2) ** momentum
    scale = np.minimum(scale, 1 / np.sqrt(lowest_variance(1 / new.diagonal(), expected)))
    result = np.zeros_like(new)
    result.flat[entries] = np.where(moved * partial > 0, moved, 0) * (scale[rows] * scale[columns])
    return result


def _proposals(
    current: Iterate, previous: Floats, run: int, accuracy: float
) -> Iterator[tuple[Floats, Floats, int, bool]]:
    """Candidates, boldest first.

    Each comes with the step it was built on, the length of the run of momentum if it is taken,
    and whether the graphical lasso had to be solved again more exactly.
    """
    plain = current.step(accuracy)
    if np.isfinite(plain.diagonal()).all():
        sharp = current.sharpen(plain)
        if run > 1:
            ahead = _extrapolate(sharp, previous, (run - 1) / (run + 2), current.expected)
            yield ahead, sharp, run + 1, False
        yield sharp, sharp, 2 if run == 1 else 1, False
        if sharp is not plain:
            yield plain, plain, 1, False
    for factor in (1e-2, 1e-4):
        plain = current.step(accuracy * factor)
        yield plain, plain, 1, True


def _is_drifting(inflation: list[float]) -> bool:
    """Whether Q is nearly singular and still heading that way, long after a solve should end.

    A combination of functions that the data cannot see may take any variance, and a larger one
    lowers the lasso penalty. The optimum then lies on the boundary and is never reached.
    """
    steps = len(inflation)
    return steps > 50 and inflation[-1] > max(_INFLATED, 1.5 * inflation[steps // 2])


def minimise(
    likelihood: PrecisionLikelihood,
    penalty: Penalty,
    start: Floats,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """Descend from `start` until the optimality gap is within `tolerance`."""
    current = Iterate.at(start, likelihood, penalty)
    history, gap = [current.value], current.gap()
    previous, run, care, inflation = start, 0, 0.1, []
    while gap > tolerance and len(history) <= max_steps:
        inflation.append(float(max(current.precision.diagonal() * current.covariance.diagonal())))
        if _is_drifting(inflation):
            return Solution(current.precision, gap, False, np.array(history), drifting=True)
        for proposal in _proposals(current, previous, run, care * min(gap, 0.1)):
            try:
                trial = Iterate.at(proposal[0], likelihood, penalty)
            except NotPositiveDefinite:
                continue
            if trial.value < current.value:
                break
        else:
            break  # Rounding hides any further descent.
        current, (_, previous, run, redone) = trial, proposal
        care = max(care / 10, 1e-4) if redone else min(1.1 * care, 0.1)
        history.append(current.value)
        gap = current.gap()
    return Solution(current.precision, gap, gap <= tolerance, np.array(history))


def largest_penalty(likelihood: PrecisionLikelihood, precision: Floats, weights: Floats) -> float:
    """The multiple of `weights` below which the first edge joins a diagonal solution."""
    moment = Iterate.at(precision, likelihood, Penalty(weights)).moment
    penalised = weights > 0
    return float(np.max(np.abs(moment[penalised]) / weights[penalised], initial=0.0))
