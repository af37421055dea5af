"""The covariance T of a scalar autoregression: x[t] = sum_j a_j[t] x[t - j] + f[t] e[t].

In one of first order, a = phi^lag and f^2 = 1 - a^2. Always e = W x with W banded, so T^-1 = W' W.
Time is the last axis of an array.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._jit import jit
from ..._types import Floats
from .vector import VectorAutoregression, earlier_offsets


@dataclass(frozen=True, eq=False)
class TimeCorrelation:
    lags: Floats
    """Infinite at the start of a series."""
    phi: float
    design: Floats | None = None
    """(times, p): a mean at each place that is not known. T^-1 then ignores these columns."""
    excess: Floats | float = 0.0
    """What is added to the variance of each innovation."""
    process: VectorAutoregression | None = None
    """One of any order and variance, in place of `phi`, which then only guides preconditioners."""
    factors: Floats | float = 1.0
    """What the variance of each innovation is then multiplied by, in calm and stormy spells."""

    @property
    def order(self) -> int:
        return 1 if self.process is None else self.process.order

    @cached_property
    def _regressions(self) -> tuple[Floats, Floats]:
        if self.process is None:
            return (carried := self.phi**self.lags)[None], 1 - carried**2
        slopes, left = np.zeros((self.order, len(self.lags))), np.empty(len(self.lags))
        offsets = earlier_offsets(self.lags, self.order)
        for times, columns, own, variance in self.process.regressions(offsets):
            slopes[columns[:, None], times], left[times] = own[:, 0], variance.item()
        return slopes, left

    @property
    def slopes(self) -> Floats:
        """a, (order, times)."""
        return self._regressions[0]

    @cached_property
    def fresh(self) -> Floats:
        """f."""
        return np.sqrt((self._regressions[1] + self.excess) * self.factors)

    @cached_property
    def damping(self) -> Floats:
        """f without the `excess` and the `factors`, over f with them."""
        return np.sqrt(self._regressions[1]) / self.fresh

    @cached_property
    def bands(self) -> Floats:
        """(order + 1, times): T^-1[t, t - j]."""
        rows, count = (
            np.vstack([np.ones(len(self.lags)), -self.slopes]) / self.fresh,
            len(self.lags),
        )
        bands = np.zeros(rows.shape)
        for k in range(min(self.order + 1, count)):
            bands[: len(rows) - k, : count - k] += (rows[k] * rows[k:])[:, k:]
        return bands

    @property
    def diagonal(self) -> Floats:
        """That of T^-1."""
        return self.bands[0]

    def whiten(self, x: Floats) -> Floats:
        """W x."""
        white = x / self.fresh
        for j, slopes in enumerate(self.slopes / self.fresh, 1):
            white[..., j:] -= x[..., :-j] * slopes[j:]
        return white

    def colour(self, e: Floats) -> Floats:
        """W^-1 e."""
        x = np.ascontiguousarray(e * self.fresh)
        _recur(np.ascontiguousarray(self.slopes), x.reshape(-1, x.shape[-1]))
        return x

    def multiply(self, x: Floats) -> Floats:
        """T x."""
        upper = np.asfortranarray(self.bands[::-1])
        return scipy.linalg.solveh_banded(upper, x.reshape(-1, x.shape[-1]).T).T.reshape(x.shape)

    @cached_property
    def _whitened_design(self) -> tuple[Floats, Floats]:
        """U and R, with W X = U R and U orthonormal."""
        design = np.empty((len(self.lags), 0)) if self.design is None else self.design
        return np.linalg.qr(self.whiten(design.T).T)

    def innovations(self, x: Floats) -> Floats:
        """W x, less its regression on the design."""
        return self._off_design(self.whiten(x))

    def _off_design(self, white: Floats) -> Floats:
        axes = self._whitened_design[0]
        return white - _times(_times(white, axes), axes.T) if axes.size else white

    def regress(self, x: Floats) -> Floats:
        """The design's coefficients, by generalised least squares."""
        axes, triangle = self._whitened_design
        return _times(self.whiten(x), np.linalg.solve(triangle, axes.T).T)

    def gather(self, e: Floats) -> Floats:
        """The transpose of `innovations`, which gives white noise the covariance T^-1."""
        return self._transposed(self._off_design(e))

    def _transposed(self, e: Floats) -> Floats:
        x = (e := e / self.fresh).copy()
        for j, slopes in enumerate(self.slopes, 1):
            x[..., :-j] -= e[..., j:] * slopes[j:]
        return x

    def solve(self, x: Floats) -> Floats:
        """T^-1 x."""
        flat = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
        solved = _banded_product(self.bands, flat)
        if self.design is not None:
            axes = self._transposed(self._whitened_design[0].T)
            _take_off(solved, flat @ axes.T, np.ascontiguousarray(axes))
        return solved.reshape(x.shape)


def _times(x: Floats, matrix: Floats) -> Floats:
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)


@jit(fastmath={"contract"})
def _banded_product(bands: Floats, x: Floats) -> Floats:
    out = np.empty_like(x)
    for i in range(len(x)):
        for t in range(x.shape[1]):
            out[i, t] = bands[0, t] * x[i, t]
        for j in range(1, len(bands)):
            band, early, late = bands[j, j:], x[i], x[i, j:]
            to_early, to_late = out[i], out[i, j:]
            for t in range(len(band)):
                to_early[t] += band[t] * late[t]
            for t in range(len(band)):
                to_late[t] += band[t] * early[t]
    return out


@jit()
def _recur(slopes: Floats, x: Floats) -> None:
    for i in range(len(x)):
        for t in range(1, x.shape[1]):
            for j in range(min(t, len(slopes))):
                x[i, t] += slopes[j, t] * x[i, t - 1 - j]


@jit(fastmath={"contract"})
def _take_off(x: Floats, scores: Floats, axes: Floats) -> None:
    for i in range(len(x)):
        for p in range(len(axes)):
            for t in range(x.shape[1]):
                x[i, t] -= scores[i, p] * axes[p, t]


def persistence_error(design: Floats, lags: Floats, phi: float) -> Floats:
    """What persistence adds to (X'X)^-1, since fields that persist tell less of their mean."""
    white = TimeCorrelation(lags, phi).whiten(design.T)
    return np.linalg.inv(white @ white.T) - np.linalg.inv(design.T @ design)
