"""Ridge regression of several responses on the same predictors, judged on held-out blocks.

With x, (N, p), and y, (N, g), centred, the slopes are (x'x + penalty I)^-1 x'y. The sums without
a block are those of all the rows less the block's own, so all the blocks cost one more pass.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..._types import Floats

BLOCKS = 10
PENALTIES = 10 ** np.arange(-3, 7.1, 0.25)
"""For predictors of unit variance."""


class Ridge:
    def __init__(self, x: Floats, y: Floats) -> None:
        self.x, self.y = x - x.mean(axis=0), y - y.mean(axis=0)
        self._gram, self._moment = self.x.T @ self.x, self.x.T @ self.y

    def slopes(self, penalty: float) -> Floats:
        """(p, g)."""
        return _solve(self._gram, self._moment, penalty)

    def held_out_errors(self, penalty: float) -> Floats:
        """(N, g): each value less its prediction from the other blocks of rows."""
        blocks = self._blocks()
        return np.vstack([y - x @ _solve(gram, moment, penalty) for x, y, gram, moment in blocks])

    def held_out_squares(self) -> Floats:
        """(penalties, g): the sums of squares of those errors, for each of `PENALTIES`."""
        total = np.zeros((len(PENALTIES), self.y.shape[1]))
        for x, y, gram, moment in self._blocks():
            values, vectors = np.linalg.eigh(gram)
            slopes = (vectors.T @ moment) / (values.clip(0) + PENALTIES[:, None])[..., None]
            total += ((y - (x @ vectors) @ slopes) ** 2).sum(axis=1)
        return total

    def _blocks(self) -> Iterator[tuple[Floats, Floats, Floats, Floats]]:
        """A block's x and y, and x'x and x'y of the other rows, all about those rows' means."""
        count = min(BLOCKS, len(self.x))
        for x, y in zip(np.array_split(self.x, count), np.array_split(self.y, count), strict=True):
            others = len(self.x) - len(x)
            x_mean, y_mean = -x.sum(axis=0) / others, -y.sum(axis=0) / others
            gram = self._gram - x.T @ x - np.outer(others * x_mean, x_mean)
            moment = self._moment - x.T @ y - np.outer(others * x_mean, y_mean)
            yield x - x_mean, y - y_mean, gram, moment


def _solve(gram: Floats, moment: Floats, penalty: float) -> Floats:
    factor = scipy.linalg.cho_factor(gram + penalty * np.eye(len(gram)), check_finite=False)
    return scipy.linalg.cho_solve(factor, moment, check_finite=False)
