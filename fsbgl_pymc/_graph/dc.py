"""The difference-of-convex (DC) solver for Q.

Each step replaces the concave part of the penalised likelihood by its tangent, which leaves a
graphical lasso on the posterior second moment of the coefficients. Two devices speed it up:
momentum, and a sharper update for coefficients without edges. A step is kept only if it lowers
the objective, and the plain step is the fallback.

The penalty on excess variance is convex in Q, so its tangent alone would overshoot. A proximal
term, d (tr(Q0^-1 Q) - log det Q) about the present Q0, makes up for its curvature.

The momentum acts on the second moment, not on Q. A nearly singular Q has entries that cancel
closely, which any push would spoil, while the lasso turns any moment into a sound, sparse Q.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats, NotPositiveDefinite
from .likelihood import PrecisionLikelihood
from .matrices import cholesky, invert_with_logdet, isolated
from .penalty import Bound, Penalty
from .sweeps import optimality_gap, solve_lasso
from .variance import growth_gap, lowest_variance, next_variance

TOLERANCE = 1e-3
MAX_STEPS = 1000
_MAX_SWEEPS = 100
_OVERSHOOT = 0.5  # the share of its own last change by which the moment is carried further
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
    divisor: float
    """The weight of -log det Q in the bound, by which the lasso's terms are divided."""
    expected: Floats
    observed: Floats

    @classmethod
    def at(cls, precision: Floats, likelihood: PrecisionLikelihood, penalty: Penalty) -> "Iterate":
        (covariance, logdet), mixing = invert_with_logdet(precision), likelihood.mixing
        across = covariance if mixing is None else mixing @ covariance
        fit = likelihood.evaluate(across if mixing is None else across @ mixing.T)
        bound = penalty.bound(precision, logdet)
        moment = across.T @ ((fit.residuals.T @ fit.residuals - fit.expected) @ across)
        cost, slope = penalty.excess(covariance.diagonal())
        above = np.flatnonzero(slope)
        rows = covariance[above] * np.sqrt(slope[above, None])
        proximal = 2 * float(np.linalg.norm(rows[:, above] * np.sqrt(slope[above])))
        moment += (1 + proximal) * covariance - rows.T @ rows
        moment.flat[:: len(moment) + 1] += bound.linear
        moment /= (divisor := 1 + bound.barrier + proximal)
        value, (expected, observed) = fit.value + bound.value + cost, likelihood.power(fit)
        return cls(precision, covariance, value, moment, bound, divisor, expected + slope, observed)

    @cached_property
    def lasso(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """The graphical lasso's S, Lambda and kappa, then this Q and its inverse."""
        bound, share = self.bound, 1 / self.divisor
        weights = share * bound.weights if bound.barrier else bound.weights
        return self.moment, weights, share * bound.kappa, self.precision, self.covariance

    @cached_property
    def gap(self) -> float:
        """The bound touches the objective, so they share their optimality conditions."""
        free = isolated(self.precision) & (self.bound.linear == 0)
        return max(
            self.divisor * optimality_gap(*self.lasso),
            growth_gap(self.expected[free], self.observed[free]),
        )

    @property
    def inflation(self) -> float:
        """The largest ratio of a coefficient's marginal variance to its conditional one."""
        return float(np.max(self.precision.diagonal() * self.covariance.diagonal()))

    def step(self, accuracy: float, moment: Floats, last: "_Momentum | None") -> Floats:
        """The DC step for a moment. The plain step is that for this iterate's own."""
        _, weights, kappa, precision, dual = self.lasso
        dual = dual if last is None else self._moved_inverse(moment - last.aim)
        limits = 10 * accuracy, accuracy, _MAX_SWEEPS
        return solve_lasso(moment, weights, kappa, precision, dual, *limits)[0]

    def _moved_inverse(self, change: Floats) -> Floats:
        """A guess at the next Q^-1. While the signs hold, a lasso's inverse moves with its moment.

        The unmoved inverse is a poor start if it is nearly singular: in the first sweep, edges by
        the hundred would leave and come back.
        """
        guess, alone = self.covariance + change, np.flatnonzero(isolated(self.precision))
        guess[alone, alone] = self.covariance[alone, alone]
        try:
            cholesky(guess)
        except NotPositiveDefinite:
            return self.covariance
        return guess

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


@dataclass(frozen=True, eq=False)
class _Momentum:
    """What the last step leaves for the next."""

    run: int
    """The steps since momentum last failed."""
    before: Iterate
    aim: Floats
    """The moment that the step was solved for."""
    diagonal: Floats
    """That of the step, before variances without edges were carried on."""

    @property
    def share(self) -> float:
        return (self.run - 1) / (self.run + 2)

    def moment(self, current: Iterate) -> Floats:
        now = current.moment
        return now + self.share * (now - self.before.moment) + _OVERSHOOT * (now - self.aim)

    def carry_variances(self, step: Floats, current: Iterate) -> Floats:
        """The step, with each variance that has no edges carried on in its logarithm."""
        alone, result = np.flatnonzero(isolated(current.precision) & isolated(step)), step.copy()
        diagonal = step.diagonal()
        moved = diagonal * np.clip(diagonal / self.diagonal, 0.25, 4) ** self.share
        moved = np.minimum(moved, 1 / lowest_variance(1 / diagonal, current.expected))
        result[alone, alone] = moved[alone]
        return result


def _proposals(
    current: Iterate, last: _Momentum | None, accuracy: float
) -> Iterator[tuple[Floats, _Momentum, bool]]:
    """Candidates, boldest first.

    Each comes with its momentum, and whether the graphical lasso had to be solved more exactly.
    """
    run = 0 if last is None else last.run
    if last is not None and run > 1:
        # A moment of a function without edges may be falling fast, and must stay positive.
        aim = last.moment(current)
        np.fill_diagonal(aim, np.maximum(aim.diagonal(), current.moment.diagonal() / 2))
        if np.isfinite((step := current.step(accuracy, aim, last)).diagonal()).all():
            sharp = current.sharpen(step)
            following = _Momentum(run + 1, current, aim, sharp.diagonal())
            yield last.carry_variances(sharp, current), following, False

    def restart(step: Floats, run: int = 1) -> _Momentum:
        return _Momentum(run, current, current.moment, step.diagonal())

    plain = current.step(accuracy, current.moment, last)
    if np.isfinite(plain.diagonal()).all():
        sharp = current.sharpen(plain)
        yield sharp, restart(sharp, 2 if run == 1 else 1), False
        if sharp is not plain:
            yield plain, restart(plain), False
    for factor in (1e-2, 1e-4):
        plain = current.step(accuracy * factor, current.moment, None)
        yield plain, restart(plain), True


def _is_drifting(inflation: list[float]) -> bool:
    """Whether Q is nearly singular and still heading that way, long after a solve should end.

    A combination of functions that the data cannot see may take any variance, and a larger one
    lowers the lasso penalty. The optimum then lies on the boundary and is never reached,
    unless the penalty has a barrier there.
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
    """Descend from `start` until the optimality gap is within `tolerance`.

    The conditions can nearly hold while the objective is still falling, as on the way down a long
    valley. So the gap counts the last step's fall too, and a first step is always tried.
    """
    current = Iterate.at(start, likelihood, penalty)
    history, gap = [current.value], current.gap
    momentum, care, inflation = None, 0.1, []
    while (gap > tolerance or momentum is None) and len(history) <= max_steps:
        inflation.append(current.inflation)
        if not penalty.barrier and _is_drifting(inflation):
            return Solution(current.precision, gap, False, np.array(history), drifting=True)
        # An error in the lasso's dual grows with the inflation on its way into Q.
        accuracy = care * np.clip(current.gap, tolerance, 0.1) / np.sqrt(inflation[-1])
        for proposal in _proposals(current, momentum, accuracy):
            try:
                trial = Iterate.at(proposal[0], likelihood, penalty)
            except NotPositiveDefinite:
                continue
            if trial.value < current.value:
                break
        else:
            gap = current.gap
            break  # Rounding hides any further descent.
        current, (_, momentum, redone) = trial, proposal
        care = max(care / 10, 1e-4) if redone else min(1.1 * care, 0.1)
        gap = max(current.gap, 10 * (history[-1] - current.value))
        history.append(current.value)
    return Solution(current.precision, gap, gap <= tolerance, np.array(history))


def largest_penalty(likelihood: PrecisionLikelihood, precision: Floats, weights: Floats) -> float:
    """The multiple of `weights` below which the first edge joins a diagonal solution."""
    moment = Iterate.at(precision, likelihood, Penalty(weights)).moment
    penalised = weights > 0
    return float(np.max(np.abs(moment[penalised]) / weights[penalised], initial=0.0))
