"""Ridge regression of several responses on the same predictors, judged on held-out blocks.

With x, (N, p), and y, (N, g), centred, the slopes are (x'x + diag(penalties))^-1 x'y. An infinite
penalty leaves its predictor out. The sums without a block are those of all the rows less the
block's own, so all the blocks cost one pass over the data.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._folds import blocks
from ..._types import Floats, Ints

BLOCKS = 10
PENALTIES = 10 ** np.arange(-3, 7.1, 0.25)
"""For predictors of unit variance."""


class _Fold(NamedTuple):
    """A block, and the sums of the other rows about their own means."""

    block: Ints
    x: Floats
    """The block's, about the others' mean."""
    level: Floats
    gram: Floats
    moment: Floats


class Ridge:
    """Only the `rows` of y have data."""

    def __init__(self, x: Floats, y: Floats, rows: Ints) -> None:
        self.seen = np.isin(np.arange(len(x)), rows)
        self.centre = x[rows].mean(axis=0)
        x, self.y = x - self.centre, np.where(self.seen[:, None], y - y[rows].mean(axis=0), 0)
        cuts = blocks(len(x), BLOCKS)
        parts = [(x[own], self.y[own]) for own in (block[self.seen[block]] for block in cuts)]
        sums = [(a.T @ a, a.T @ b) for a, b in parts]
        self._gram, self._moment = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
        self._folds = []
        for block, (a, b), (gram, moment) in zip(cuts, parts, sums, strict=True):
            others = max(len(rows) - len(a), 1)
            x_mean, y_mean = -a.sum(axis=0) / others, -b.sum(axis=0) / others
            gram = self._gram - gram - np.outer(others * x_mean, x_mean)
            moment = self._moment - moment - np.outer(others * x_mean, y_mean)
            self._folds.append(_Fold(block, x[block] - x_mean, y_mean, gram, moment))

    def slopes(self, penalties: Floats) -> Floats:
        """(p, g)."""
        return penalised_solution(self._gram, self._moment, penalties)

    def held_out(self, penalties: Floats) -> Floats:
        """(N, g): the centred prediction of each row from the other blocks, gaps included."""
        return np.vstack(
            [f.level + f.x @ penalised_solution(f.gram, f.moment, penalties) for f in self._folds]
        )

    def held_out_squares(self) -> Floats:
        """(penalties, g): the sums of squares of its errors, with each of `PENALTIES` for all."""
        total = np.zeros((len(PENALTIES), self.y.shape[1]))
        for block, x, level, gram, moment in self._folds:
            (values, vectors), seen = np.linalg.eigh(gram), self.seen[block]
            slopes = (vectors.T @ moment) / (values.clip(0) + PENALTIES[:, None])[..., None]
            total += ((self.y[block[seen]] - level - x[seen] @ vectors @ slopes) ** 2).sum(axis=1)
        return total

    def error_root(self, penalties: Floats) -> Floats:
        """R, such that a new row x has the leverage |R (x - centre)|^2.

        That is the variance of its fitted value over the noise's, if the penalties are a prior.
        """
        return inverse_root(self._gram, penalties)

    def held_out_leverage(self, penalties: Floats) -> float:
        """The average row's, under the other blocks."""
        each = (f.x[self.seen[f.block]] @ inverse_root(f.gram, penalties).T for f in self._folds)
        return float(sum(np.sum(scores**2) for scores in each) / self.seen.sum())


def inverse_root(gram: Floats, penalties: Floats) -> Floats:
    lower = np.linalg.cholesky(gram + np.diag(penalties))
    return scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)


def penalised_solution(gram: Floats, moment: Floats, penalties: Floats) -> Floats:
    kept, slopes = np.flatnonzero(np.isfinite(penalties)), np.zeros(moment.shape)
    matrix = gram.copy() if len(kept) == len(gram) else gram[kept][:, kept]
    matrix.flat[:: len(kept) + 1] += penalties[kept]
    factor = scipy.linalg.cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    slopes[kept] = scipy.linalg.cho_solve(factor, moment[kept], check_finite=False)
    return slopes
