"""What held-out blocks of replicates choose: the predictors' powers, the terms, and penalties.

The loss is the Gaussian one of a sample of places, each with a variance of its own. A further term
is kept only if its gain exceeds two standard errors.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._folds import blocks, clearly_better
from ..._types import Floats
from .problem import Penalties, Problem
from .ridge import BLOCKS, PENALTIES, Ridge
from .terms import LINEAR

POWERS = (1.0, 1 / 2, 1 / 3)
_TUNING_PLACES, _TUNING_GROUPS = 150, 12
"""The linear term's penalty is tuned on so many places, and the others on so many groups."""
_STRIDE = 10**0.5


@dataclass(frozen=True)
class Choice:
    powers: tuple[float, ...]
    sides: tuple[int, ...]
    """The neighbouring times that may be used."""
    penalties: Penalties


def sample(problem: Problem, most_groups: int | None = _TUNING_GROUPS) -> list[list[int]]:
    """The same groups of places every time."""
    places = np.random.default_rng(0).permutation(problem.y.shape[1])[:_TUNING_PLACES]
    return problem.groups(places)[:most_groups]


def best_penalty(problem: Problem, most_groups: int | None = None) -> tuple[float, float]:
    """One for all the regressors, and its loss."""
    loss = np.zeros(len(PENALTIES))
    for ridge in problem.ridges(sample(problem, most_groups)):
        loss += ridge.seen.sum() * np.log(ridge.held_out_squares() + 1e-300).sum(axis=1)
    return float(PENALTIES[np.argmin(loss)]), float(loss.min())


def best_powers(
    skewed: Iterable[bool], problem: Callable[[tuple[float, ...]], Problem]
) -> tuple[float, ...]:
    """For each skewed variable in turn, with the others at the root until theirs is known."""
    powers = tuple(POWERS[1] if is_skewed else 1.0 for is_skewed in skewed)
    for k in np.flatnonzero(np.array(powers) != 1):
        trials = [(*powers[:k], power, *powers[k + 1 :]) for power in POWERS]
        powers = min(trials, key=lambda trial: best_penalty(problem(trial), _TUNING_GROUPS)[1])
    return powers


class Trials:
    """The held-out errors of a sample of places, under any penalties."""

    def __init__(self, problem: Problem) -> None:
        self.groups = sample(problem)
        self.problem, self.ridges = problem, list(problem.ridges(self.groups))
        self.seen = np.hstack([problem.seen[:, members] for members in self.groups])
        self._squares: dict[tuple[tuple[str, float], ...], Floats] = {}

    def squares(self, penalties: Penalties) -> Floats:
        """(N, places), with 0 in the gaps."""

        def errors(ridge: Ridge) -> Floats:
            return ridge.y - ridge.held_out(self.problem.by_regressor(penalties))

        if (key := tuple(sorted(penalties.items()))) not in self._squares:
            found = np.hstack([errors(ridge) for ridge in self.ridges])
            self._squares[key] = np.where(self.seen, found**2, 0.0) + 1e-300
        return self._squares[key]

    def loss(self, penalties: Penalties) -> float:
        return float(self.seen.sum(axis=0) @ np.log(self.squares(penalties).sum(axis=0)))

    def tuned(self, penalties: Penalties, name: str) -> Penalties:
        """Downhill along one term's penalty."""
        for stride in (_STRIDE, 1 / _STRIDE):
            start = penalties
            while PENALTIES[0] <= (value := penalties[name] * stride) <= PENALTIES[-1]:
                if self.loss(trial := {**penalties, name: value}) >= self.loss(penalties):
                    break
                penalties = trial
            if penalties is not start:
                break
        return penalties

    def forward(self, penalty: float) -> Penalties:
        """Forward selection, from the linear term with this penalty."""
        penalties: Penalties = {LINEAR: penalty}
        count = len(self.seen)
        for name in list(self.problem.regressors.terms.sizes(1))[1:]:
            # A penalty of N halves the slope of a regressor that has no relatives.
            trial = self.tuned({**penalties, name: count / _STRIDE}, name)
            before, after = self.squares(penalties), self.squares(trial)
            gains = (before - after) @ (self.seen.sum(axis=0) / before.sum(axis=0))
            if clearly_better(np.array([gains[block].sum() for block in blocks(count, BLOCKS)])):
                penalties = trial
        return self.tuned(penalties, LINEAR) if len(penalties) > 1 else penalties


def lags_behind(problem: Problem, later: Floats) -> bool:
    """Whether the `later` predictors, (N, cells), fit the fields clearly better than their own.

    So they do if they are earlier fields from which to forecast. Their next time then gives the
    answer away, and would not be there when a forecast is made.
    """
    x, whole = problem.regressors.x, ~np.isnan(later[:, 0])
    problem = replace(problem, seen=problem.seen & whole[:, None])
    if problem.seen.sum(axis=0).min() < BLOCKS:
        return False
    squares = []
    for own in (x, later):
        one = replace(problem, regressors=replace(problem.regressors, x=own))
        squares.append(Trials(one).squares({LINEAR: best_penalty(one, _TUNING_GROUPS)[0]}))
    gains = (squares[0] - squares[1]) @ (1 / squares[0].sum(axis=0))
    return clearly_better(np.array([gains[block].sum() for block in blocks(len(x), BLOCKS)]))
