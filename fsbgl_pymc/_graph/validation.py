"""The default choice of penalty: cross-validation over contiguous blocks of replicates.

The search runs from simple models to rich ones: one variance, one per level, one per function,
then a graph. Each path stops once the held-out density worsens.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from .._types import Floats, Ints
from .choice import Choice, Progress
from .dc import TOLERANCE, largest_penalty, minimise
from .likelihood import Likelihood
from .matrices import count_edges, invert
from .recipe import Pooled

MIN_REPLICATES = 5
_FOLDS = 5
_PRIORS = (256.0, 64.0, 16.0, 4.0, 1.0)
_GRAPH_PRIOR = 16.0
_THRESHOLD_RATIO = 0.7
_THRESHOLDS = 16
_EASING = 3.0
_FOLD_TOLERANCE = 1e-2
_FOLD_STEPS = 30
_STAGES = 5


@dataclass(frozen=True, eq=False)
class Fold:
    train: Likelihood
    test: Likelihood

    def score(self, precision: Floats) -> Floats:
        """The log density of each held-out replicate, up to a constant of its own."""
        return -self.test.deviance(self.test.reduce(invert(precision))) / 2


@dataclass(frozen=True, eq=False)
class Trial:
    """An estimator, its Q on each fold, and its held-out log density on each replicate."""

    recipe: Pooled
    precisions: list[Floats]
    scores: Floats

    @property
    def score(self) -> float:
        return float(self.scores.mean())

    def clearly_beats(self, other: "Trial") -> bool:
        """Whether the gain exceeds its standard error, and is more than rounding."""
        gain = self.scores - other.scores
        return bool(gain.mean() > gain.std(ddof=1) / np.sqrt(len(gain)) + 1e-6)


def _trial(recipe: Pooled, folds: list[Fold], precisions: list[Floats]) -> Trial:
    scores = [fold.score(precision) for fold, precision in zip(folds, precisions, strict=True)]
    return Trial(recipe, precisions, np.concatenate(scores))


def _diagonal_trial(recipe: Pooled, folds: list[Fold], start: Trial | None = None) -> Trial:
    precisions = []
    for i, fold in enumerate(folds):
        variance = recipe.variance if start is None else 1 / start.precisions[i].diagonal()
        solution = replace(recipe, variance=variance).diagonal(fold.train, 3 * TOLERANCE)
        precisions.append(solution.precision)
    return _trial(recipe, folds, precisions)


def _graph_trial(recipe: Pooled, folds: list[Fold], independent: Trial, start: Trial) -> Trial:
    precisions = []
    for fold, scale, first in zip(folds, independent.precisions, start.precisions, strict=True):
        penalty = recipe.penalty(fold.train, scale)
        solution = minimise(fold.train, penalty, first, _FOLD_TOLERANCE, _FOLD_STEPS)
        precisions.append(solution.precision)
    return _trial(recipe, folds, precisions)


def choose_by_validation(
    likelihood: Likelihood, start: Floats, levels: Ints, weights: Floats, progress: Progress
) -> Choice:
    count = len(likelihood.scores)
    folds = [Fold(*likelihood.split(b)) for b in np.array_split(np.arange(count), _FOLDS)]
    recipe = Pooled(invert(start).diagonal(), levels, weights, _GRAPH_PRIOR)
    last = best = base = _diagonal_trial(recipe, folds)
    for c in 6 * 0.7 ** np.arange(10):
        last = _graph_trial(replace(recipe, threshold=c), folds, base, last)
        if last.score < best.score and c < 3:
            break
        best = last
    return Choice(best.recipe, best.recipe.fit(likelihood), float(c), "cross-validated")
