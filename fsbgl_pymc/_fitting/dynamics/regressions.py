"""Least squares for autoregressions, on the times that follow enough even steps.

`lagged` arrays are (windows, lags + 1, ...): each such time, and then those before it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._algebra.series import VectorAutoregression
from ..._types import Floats, Ints

_MOST_FIELDS = 2000


@dataclass(frozen=True, eq=False)
class Windows:
    rows: Ints
    """(windows, lags + 1): the positions of such times, and of those before them."""
    weights: Floats
    """How much each counts. Those in stormy spells count for less."""

    @classmethod
    def of(cls, lags: Floats, order: int) -> "Windows":
        even = np.convolve(lags == 1, np.ones(order), "full")[: len(lags)] == order
        return cls(np.flatnonzero(even)[:, None] - np.arange(order + 1), np.ones(even.sum()))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def order(self) -> int:
        return self.rows.shape[1] - 1

    def take(self, which: Ints) -> "Windows":
        return Windows(self.rows[which], self.weights[which])

    def under(self, factors: Floats) -> "Windows":
        """For weighted least squares, if each time's innovation has this factor on its variance."""
        return Windows(self.rows, factors.mean() / factors[self.rows[:, 0]])

    def lagged(self, scores: Floats) -> Floats:
        return scores[self.rows] * np.sqrt(self.weights)[:, None, None]

    def products(self, x: Floats, y: Floats) -> Floats:
        """(windows, lags + 1, lags + 1): x[t - i] . y[t - j], for a symmetric product of fields."""
        lags = range(self.order + 1)
        apart = [np.einsum("tn,tn->t", x[k:], y[: len(y) - k]) for k in lags]
        each = [[apart[abs(i - j)][self.rows[:, max(i, j)]] for j in lags] for i in lags]
        return np.moveaxis(np.array(each) * self.weights, -1, 0)


def leading_patterns(fields: Floats, count: int) -> Floats:
    """(places, count): the empirical orthogonal functions of (times, places) anomalies."""
    if min(fields.shape) > _MOST_FIELDS:
        fields = fields[:: len(fields) // _MOST_FIELDS + 1]
    by_time = len(fields) < fields.shape[1]
    gram = fields @ fields.T if by_time else fields.T @ fields
    vectors = scipy.linalg.eigh(gram, subset_by_index=(len(gram) - count, len(gram) - 1))[1][
        :, ::-1
    ]
    vectors = np.linalg.qr(fields.T @ vectors)[0] if by_time else vectors
    return vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(count)])


def slopes_from(sums: Floats, order: int) -> Floats:
    """(..., order), from (..., lags + 1, lags + 1) sums of products."""
    own = slice(1, order + 1)
    gram = sums[..., own, own] * (1 + 1e-10 * np.eye(order)) + 1e-300 * np.eye(order)
    return np.linalg.solve(gram, sums[..., own, :1])[..., 0]


def squares_from(products: Floats, slopes: Floats) -> Floats:
    """The squared errors of a scalar autoregression, from (..., lags + 1, lags + 1) products."""
    weights = np.append(1, -slopes)
    return products[..., : len(weights), : len(weights)] @ weights @ weights


class ScoreRegression:
    """Ridge regression of some scores on all their earlier values.

    It is shrunk towards each score's own autoregression, so an infinite penalty leaves no links.
    Slopes are (order * r, r). The regressors are scaled half way to one size, so that faint
    patterns have to earn their links more. On held-out training times of three real records, that
    did as well as either full scaling or none, or better.
    """

    def __init__(self, lagged: Floats, own: Floats) -> None:
        """`own` is (r, order)."""
        count, (size, order) = len(lagged), own.shape
        x, y = lagged[:, 1 : order + 1].reshape(count, -1), lagged[:, 0]
        self._own = np.tile(np.eye(size), (order, 1))
        self._alone = self._own * own.T.reshape(-1, 1)
        self._lengths, left = np.linalg.norm(x, axis=0)[:, None] + 1e-300, y - x @ self._alone
        self._lengths = np.sqrt(self._lengths * np.sqrt(np.mean(self._lengths**2)))
        x = x / self._lengths.T
        self._gram, self._moment, self._variances = x.T @ x, x.T @ left, (left**2).mean(axis=0)
        self._values, self._axes = np.linalg.eigh(self._gram)

    def slopes(self, penalties: Floats, thresholds: Floats | None = None) -> Floats:
        """Each score has its own penalty. A link to it is dropped if it lies within its threshold
        of 0, in standard errors, and the other links are then fitted again."""
        values = self._values.clip(min=0)[:, None]
        gains = 1 / (values + penalties)
        change = self._axes @ (gains * (self._axes.T @ self._moment))
        if thresholds is not None and thresholds.any():
            errors = np.sqrt(self._axes**2 @ (gains**2 * values) * self._variances)
            kept = (np.abs(change) > thresholds * errors) | (self._own > 0)
            for k in np.flatnonzero(thresholds * np.isfinite(penalties)):
                own = np.flatnonzero(kept[:, k])
                gram, change[:, k] = self._gram[own][:, own] + penalties[k] * np.eye(len(own)), 0
                change[own, k] = np.linalg.solve(gram, self._moment[own, k])
        return self._alone + change / self._lengths


def errors_of(lagged: Floats, slopes: Floats) -> Floats:
    """(windows, r)."""
    return lagged[:, 0] - lagged[:, 1:].reshape(len(lagged), -1)[:, : len(slopes)] @ slopes


def stable(slopes: Floats, innovation: Floats, count: int) -> VectorAutoregression:
    """With every mode damped alike, if the slowest would outlast a record of `count` times."""
    transitions = slopes.reshape(-1, *innovation.shape).mT
    damping = min(
        1.0, (1 - 1 / count) / (VectorAutoregression(transitions, innovation).decay + 1e-300)
    )
    powers = damping ** np.arange(1, len(transitions) + 1)
    return VectorAutoregression(
        np.ascontiguousarray(transitions * powers[:, None, None]), innovation
    )
