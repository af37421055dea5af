"""Ridge regression of several responses on the same predictors, judged on held-out blocks.

With x, (N, p), and y, (N, g), centred, the slopes are (x'x + penalty I)^-1 x'y. The sums without
a block are those of all the rows less the block's own, so all the blocks cost one more pass.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..._types import Floats, Ints

BLOCKS = 10
PENALTIES = 10 ** np.arange(-3, 7.1, 0.25)
"""For predictors of unit variance."""


class Ridge:
    """Only the `rows` of y have data. Every row of x lies in one of the `blocks`."""

    def __init__(self, x: Floats, y: Floats, rows: Ints, blocks: list[Ints]) -> None:
        self._seen = np.isin(np.arange(len(x)), rows)
        self.centre, self._blocks = x[rows].mean(axis=0), blocks
        self.x, self.y = x - self.centre, np.where(self._seen[:, None], y - y[rows].mean(axis=0), 0)
        own = self.x[rows]
        self._gram, self._moment = own.T @ own, own.T @ self.y[rows]

    def slopes(self, penalty: float) -> Floats:
        """(p, g)."""
        return _solve(self._gram, self._moment, penalty)

    def held_out(self, penalty: float) -> Floats:
        """(N, g): the centred prediction of each row from the other blocks, gaps included."""
        folds = self._folds()
        return np.vstack([y + x @ _solve(gram, moment, penalty) for _, x, y, gram, moment in folds])

    def held_out_squares(self) -> Floats:
        """(penalties, g): the sums of squares of its errors, for each of `PENALTIES`."""
        total = np.zeros((len(PENALTIES), self.y.shape[1]))
        for block, x, level, gram, moment in self._folds():
            (values, vectors), seen = np.linalg.eigh(gram), self._seen[block]
            slopes = (vectors.T @ moment) / (values.clip(0) + PENALTIES[:, None])[..., None]
            total += ((self.y[block[seen]] - level - x[seen] @ vectors @ slopes) ** 2).sum(axis=1)
        return total

    def _folds(self) -> Iterator[tuple[Ints, Floats, Floats, Floats, Floats]]:
        """A block, its x about the other rows' mean, their mean of y, and their x'x and x'y."""
        for block in self._blocks:
            own = block[self._seen[block]]
            x, y, others = self.x[own], self.y[own], max(int(self._seen.sum()) - len(own), 1)
            x_mean, y_mean = -x.sum(axis=0) / others, -y.sum(axis=0) / others
            gram = self._gram - x.T @ x - np.outer(others * x_mean, x_mean)
            moment = self._moment - x.T @ y - np.outer(others * x_mean, y_mean)
            yield block, self.x[block] - x_mean, y_mean, gram, moment


def _solve(gram: Floats, moment: Floats, penalty: float) -> Floats:
    factor = scipy.linalg.cho_factor(gram + penalty * np.eye(len(gram)), check_finite=False)
    return scipy.linalg.cho_solve(factor, moment, check_finite=False)
