"""The correlation T of an autoregression: x[t] = a[t] x[t - 1] + sqrt(1 - a[t]^2) e[t].

Here a = phi^lag, and e = W x with W bidiagonal, so T^-1 = W' W. Time is the last axis of an array.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._jit import jit
from ..._types import Floats


@dataclass(frozen=True, eq=False)
class TimeCorrelation:
    lags: Floats
    """Infinite at the start of a series."""
    phi: float
    design: Floats | None = None
    """(times, p): a mean at each place that is not known. T^-1 then ignores these columns."""
    excess: Floats | float = 0.0
    """What is added to the variance of each innovation."""

    @cached_property
    def carried(self) -> Floats:
        """a."""
        return self.phi**self.lags

    @cached_property
    def fresh(self) -> Floats:
        """sqrt(1 - a^2)."""
        return np.sqrt(1 - self.carried**2 + self.excess)

    @cached_property
    def below(self) -> Floats:
        """T^-1[t, t - 1]."""
        return -self.carried / self.fresh**2

    @cached_property
    def diagonal(self) -> Floats:
        """That of T^-1."""
        return self.fresh**-2 - np.append((self.carried * self.below)[1:], 0.0)

    def whiten(self, x: Floats) -> Floats:
        """W x."""
        white = x / self.fresh
        white[..., 1:] -= x[..., :-1] * (self.carried / self.fresh)[1:]
        return white

    def colour(self, e: Floats) -> Floats:
        """W^-1 e."""
        x = e * self.fresh
        for t in np.flatnonzero(self.carried):
            x[..., t] += self.carried[t] * x[..., t - 1]
        return x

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
        x = e / self.fresh
        x[..., :-1] -= x[..., 1:] * self.carried[1:]
        return x

    def solve(self, x: Floats) -> Floats:
        """T^-1 x."""
        flat = np.ascontiguousarray(x).reshape(-1, x.shape[-1])
        solved = _tridiagonal_product(self.diagonal, self.below, flat)
        if self.design is not None:
            axes = self._transposed(self._whitened_design[0].T)
            _take_off(solved, flat @ axes.T, np.ascontiguousarray(axes))
        return solved.reshape(x.shape)


def _times(x: Floats, matrix: Floats) -> Floats:
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)


@jit(fastmath={"contract"})
def _tridiagonal_product(diagonal: Floats, below: Floats, x: Floats) -> Floats:
    out = np.empty_like(x)
    for i in range(len(x)):
        for t in range(x.shape[1]):
            out[i, t] = diagonal[t] * x[i, t]
        for t in range(x.shape[1] - 1):
            out[i, t] += below[t + 1] * x[i, t + 1]
        for t in range(x.shape[1] - 1):
            out[i, t + 1] += below[t + 1] * x[i, t]
    return out


@jit(fastmath={"contract"})
def _take_off(x: Floats, scores: Floats, axes: Floats) -> None:
    for i in range(len(x)):
        for p in range(len(axes)):
            for t in range(x.shape[1]):
                x[i, t] -= scores[i, p] * axes[p, t]
