"""A stationary vector autoregression:  x[t] = A_1 x[t - 1] + ... + A_p x[t - p] + e[t].

Its autocovariance follows from the Yule-Walker equations. Between whole steps it is interpolated
linearly, which keeps it a valid covariance, so that the process has a law at any times. A scalar of
first order has the exact one, phi^lag.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._recent import Recent
from ..._types import Floats, Ints

_FORGOTTEN = 1e-9
"""Times between which the slowest mode decays to this are independent."""
_NEAR_WHOLE, _FAR, _FINEST = 0.15, 4, 64


@dataclass(frozen=True, eq=False)
class VectorAutoregression:
    transitions: Floats
    """(p, d, d)."""
    innovation: Floats
    """(d, d): the covariance of e."""
    _windows: Recent[Floats] = field(default_factory=lambda: Recent(8), init=False)
    _regressions: Recent[tuple[Floats, Floats]] = field(
        default_factory=lambda: Recent(32), init=False
    )

    @classmethod
    def first_order(cls, phi: float) -> "VectorAutoregression":
        """A scalar of unit variance."""
        return cls(np.full((1, 1, 1), phi), np.full((1, 1), 1 - phi**2))

    @property
    def order(self) -> int:
        return len(self.transitions)

    @property
    def size(self) -> int:
        return len(self.innovation)

    @cached_property
    def _companion(self) -> Floats:
        matrix = np.eye(self.order * self.size, k=-self.size)
        matrix[: self.size] = np.hstack(list(self.transitions))
        return matrix

    @cached_property
    def decay(self) -> float:
        """The share of the slowest mode that is left after a step. Below 1, it is stable."""
        return float(np.abs(np.linalg.eigvals(self._companion)).max())

    @cached_property
    def horizon(self) -> float:
        return self.order + np.log(_FORGOTTEN) / np.log(max(self.decay, 1e-300))

    @cached_property
    def _powers(self) -> list[Floats]:
        """The companion matrix to the powers 1, 2, 4 and so on, up to the horizon."""
        powers = [self._companion]
        while 2 ** len(powers) <= 4 * self.order * self.horizon:
            powers.append(powers[-1] @ powers[-1])
        return powers

    @cached_property
    def _stationary(self) -> Floats:
        """The covariance of (x[t], ..., x[t - p + 1]): Lyapunov's equation, solved by doubling."""
        found = np.zeros(self._companion.shape)
        found[: self.size, : self.size] = self.innovation
        for power in self._powers:
            found = found + power @ found @ power.T
        return (found + found.T) / 2

    def covariance(self, lag: float) -> Floats:
        """E x[t + lag] x[t]'."""
        if lag < 0:
            return self.covariance(-lag).T
        if self.is_first_order_scalar:
            phi = self.transitions[0]
            return self.innovation / (1 - phi**2) * phi**lag
        if share := lag % 1:
            return (1 - share) * self.covariance(lag - share) + share * self.covariance(
                lag // 1 + 1
            )
        state = self._stationary[:, : self.size]
        for k, power in enumerate(self._powers):
            state = power @ state if int(lag) >> k & 1 else state
        return state[: self.size] * (lag < 2 ** len(self._powers))

    @property
    def is_first_order_scalar(self) -> bool:
        return self.transitions.size == 1 and self.transitions.item() >= 0

    def time_scales(self) -> Floats:
        """For each component, the lag in steps at which its autocorrelation first falls to 1/e."""
        state, scales = self._stationary[:, : self.size], np.full(self.size, np.nan)
        variances, before, lag = state.diagonal(), np.zeros(self.size), 0
        while np.isnan(scales).any():
            state = self._companion @ state
            logs = np.log((state.diagonal() / variances).clip(min=1e-9))
            now = np.isnan(scales) & (logs <= -1)
            scales[now] = lag + (before + 1)[now] / (before - logs)[now]
            before, lag = logs, lag + 1
        return scales

    def regression(self, offsets: Floats) -> tuple[Floats, Floats]:
        """That of x[0] on x at m other times: its (m, d, d) slopes, and what variance is left."""

        def inverse_root() -> Floats:
            among = np.block([[self.covariance(s - t) for t in offsets] for s in offsets])
            among.flat[:: len(among) + 1] *= 1 + 1e-13
            return np.linalg.inv(np.linalg.cholesky(among))

        def solve() -> tuple[Floats, Floats]:
            if not len(offsets):
                return np.empty((0, self.size, self.size)), self.covariance(0)
            root = self._windows.get((offsets - offsets[0]).tobytes(), inverse_root)
            scores = np.hstack([self.covariance(-t) for t in offsets]) @ root.T
            slopes = (scores @ root).reshape(self.size, len(offsets), self.size).swapaxes(0, 1)
            return slopes, self.covariance(0) - scores @ scores.T

        return self._regressions.get(offsets.tobytes(), solve)

    def regressions(self, offsets: Floats) -> Iterator[tuple[Ints, Ints, Floats, Floats]]:
        """For (N, m) offsets, which are infinite where there is no such time. Each distinct row
        gives the rows that are like it, its columns that count, and its `regression`."""
        offsets = np.where(np.abs(offsets) > self.horizon, np.inf, offsets)
        distinct, labels = np.unique(offsets, axis=0, return_inverse=True)
        order = np.argsort(labels.ravel(), kind="stable")
        groups = np.split(order, np.cumsum(np.bincount(labels.ravel()))[:-1])
        for own, rows in zip(distinct, groups, strict=False):
            columns = np.flatnonzero(np.isfinite(own))
            yield rows, columns, *self.regression(own[columns])


def whole_steps(lags: Floats) -> Floats:
    """Lags rounded where they are nearly whole, as those of months are, or so long that it is all
    one. The others are kept to a 64th of a step, so that few of them differ."""
    whole, finite = np.round(lags), np.where(np.isinf(lags), 0.0, lags)
    near = (np.abs(finite - np.round(finite)) < _NEAR_WHOLE) & (whole > 0) | (lags > _FAR)
    return np.where(near, whole, np.round(lags * _FINEST).clip(min=1) / _FINEST)


def earlier_offsets(lags: Floats, order: int) -> Floats:
    """(times, order): where the times before each one lie; -inf beyond the start of its series."""
    padded = np.append(np.full(order, np.inf), lags)
    return -np.cumsum([padded[order - k : len(padded) - k] for k in range(order)], axis=0).T


class VectorWhitening:
    """W, which takes a series of such vectors to independent standard normals.

    Each time is regressed on the p before it, whatever their lags. That is exact for a series with
    even steps, and Vecchia's approximation for the p times after an odd step. Arrays are (d,
    copies, times).
    """

    def __init__(self, process: VectorAutoregression, lags: Floats) -> None:
        self.order, size, self.kinds = process.order, process.size, np.empty(len(lags), np.int64)
        self.groups, rows = list[Ints](), list[Floats]()
        for times, columns, slopes, left in process.regressions(earlier_offsets(lags, self.order)):
            own = np.zeros((self.order + 1, size, size))
            own[0] = scipy.linalg.solve_triangular(
                np.linalg.cholesky(left), np.eye(size), lower=True
            )
            own[1 + columns] = -own[0] @ slopes
            self.kinds[times] = len(rows)
            self.groups.append(times)
            rows.append(own)
        self.rows = np.array(rows)
        """(kinds, p + 1, d, d): e[t] is the sum over j of rows[kinds[t], j] x[t - j]."""

    def _terms(self) -> Iterator[tuple[Ints, int, Floats]]:
        for times, rows in zip(self.groups, self.rows, strict=True):
            yield from ((times, j, row) for j, row in enumerate(rows) if row.any())

    def __call__(self, x: Floats) -> Floats:
        x = np.ascontiguousarray(x.T)
        white = np.zeros(x.shape)
        for times, j, row in self._terms():
            white[times] += np.tensordot(x[times - j], row.T, 1)
        return white.T

    def transposed(self, e: Floats) -> Floats:
        e = np.ascontiguousarray(e.T)
        x = np.zeros(e.shape)
        for times, j, row in self._terms():
            x[times - j] += np.tensordot(e[times], row, 1)
        return x.T

    def colour(self, e: Floats) -> Floats:
        """W^-1 e."""
        roots, order = np.linalg.inv(self.rows[:, 0]), self.order
        slopes = -(roots[:, None] @ self.rows[:, :0:-1]).mT.reshape(len(roots), -1, len(e))
        x = np.zeros((e.shape[1], order + e.shape[2], len(e)))
        for times, root in zip(self.groups, roots, strict=True):
            x[:, order + times] = np.tensordot(e[..., times], root, (0, 1))
        for t, kind in enumerate(self.kinds):
            x[:, order + t] += x[:, t : order + t].reshape(len(x), -1) @ slopes[kind]
        return np.moveaxis(x[:, order:], -1, 0)

    def variances(self, weights: Floats, gains: Floats) -> Floats:
        """(m, times): the diagonal of F W' diag(gains) W F', for an (m, d) matrix F that acts at
        each time."""
        found = np.zeros((len(weights), len(self.kinds)))
        for times, j, row in self._terms():
            found[:, times - j] += np.outer(((weights @ row.T) ** 2).sum(axis=1), gains[times])
        return found

    @property
    def logdets(self) -> Floats:
        """That of each time's covariance, given the earlier ones."""
        return -2 * np.log(np.einsum("kii->ki", self.rows[:, 0])).sum(axis=1)[self.kinds]
