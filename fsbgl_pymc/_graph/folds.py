"""Scoring an estimator of Q on contiguous blocks of held-out replicates."""

from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from .._folds import FOLDS, blocks, clearly_better
from .._threads import side_by_side
from .._types import Floats
from .dc import TOLERANCE, minimise
from .likelihood import PrecisionLikelihood
from .matrices import count_edges, invert
from .recipe import Graph, Independent

# Held-out scores settle long before the optimality conditions hold, so folds are solved loosely.
_GRAPH_TOLERANCE = 1e-2
_GRAPH_STEPS = 12
_WORTHWHILE = 5e-4  # log density per replicate and basis function

R = TypeVar("R", Independent, Graph)


@dataclass(frozen=True, eq=False)
class Trial(Generic[R]):
    """An estimator, its Q on each fold, and each replicate's held-out log density.

    The densities omit a term that depends on the replicate alone.
    """

    recipe: R
    precisions: list[Floats]
    scores: Floats

    @property
    def score(self) -> float:
        return float(self.scores.mean())

    @property
    def edges(self) -> int:
        """The mean number of edges in a fold."""
        return sum(map(count_edges, self.precisions)) // len(self.precisions)

    def beats(self, other: "Trial", errors: float = 0.0) -> bool:
        """Whether the gain is more than rounding, and more than so many standard errors."""
        return clearly_better(self.scores - other.scores - 1e-6, errors)

    def improves_on(self, other: "Trial") -> bool:
        """Whether the gain is large enough, for this many functions, to be worth more work."""
        return self.score - other.score > _WORTHWHILE * len(self.precisions[0])


@dataclass(frozen=True, eq=False)
class Folds:
    """The training and the held-out replicates of each fold."""

    train: tuple[PrecisionLikelihood, ...]
    test: tuple[PrecisionLikelihood, ...]

    @classmethod
    def of(cls, likelihood: PrecisionLikelihood) -> "Folds":
        return cls(*zip(*map(likelihood.split, blocks(len(likelihood.scores))), strict=True))

    def independent(self, recipe: Independent, start: Trial | None = None) -> Trial[Independent]:
        """Try a diagonal Q, starting each fold where an earlier trial ended."""
        precisions = []
        for i, train in enumerate(self.train):
            first = recipe.start if start is None else 1 / start.precisions[i].diagonal()
            precisions.append(replace(recipe, start=first).fit(train, 3 * TOLERANCE).precision)
        return Trial(recipe, precisions, self._scores(precisions))

    def graph(self, recipe: Graph, pilot: Trial[Independent], start: Trial) -> Trial[Graph]:
        """Try a graph, given the trial of its pilot, starting where an earlier trial ended."""

        def solve(fold: int) -> Floats:
            train, first = self.train[fold], start.precisions[fold]
            penalty = recipe.penalty(train, 1 / pilot.precisions[fold].diagonal(), adaptive=True)
            return minimise(train, penalty, first, _GRAPH_TOLERANCE, _GRAPH_STEPS).precision

        precisions = side_by_side(solve, range(FOLDS), min(100.0 * len(recipe.levels) ** 3, 1e9))
        return Trial(recipe, precisions, self._scores(precisions))

    def _scores(self, precisions: list[Floats]) -> Floats:
        pairs = zip(self.test, precisions, strict=True)
        return -np.concatenate([test.deviance(test.reduce(invert(q))) for test, q in pairs]) / 2
