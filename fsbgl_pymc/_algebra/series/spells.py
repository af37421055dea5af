"""Calm and stormy spells: Taylor's stochastic volatility, with one factor for a whole field.

The innovation at time t has v[t] times its usual covariance, and so has heavy tails. log v is
Gaussian, and v has the mean 1. Most of log v follows an autoregression of first order, and the rest
is new at each time. If d values' worth of the innovation are seen, with the squared standardised
length q, then log v has the log likelihood -(d log v + q / v) / 2.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._jit import jit
from ..._types import Floats
from .correlation import TimeCorrelation
from .scalar_gaps import inverse_bands

_MOST_STEPS, _TOLERANCE = 200, 1e-10
_CALMEST = 1e-8
"""Values that lie exactly at their mean would send log v down without end."""
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS *= np.exp(_NODES**2 / 2) / np.sqrt(2 * np.pi)


class InnovationSizes(NamedTuple):
    """q and d, at each time. Both are 0 where nothing is seen."""

    squares: Floats
    degrees: Floats

    def floored(self) -> "InnovationSizes":
        return self._replace(squares=np.maximum(self.squares, _CALMEST * self.degrees))


@dataclass(frozen=True)
class Spells:
    lasting: float
    """The variance of the part of log v that persists."""
    persistence: float
    """Its correlation over one step."""
    passing: float
    """The variance of the other part."""

    @property
    def level(self) -> float:
        """The mean of log v."""
        return -(self.lasting + self.passing) / 2

    def log_density_gains(self, lags: Floats, sizes: InnovationSizes) -> Floats:
        """(times,): what they add to each innovation's log density, given the earlier ones."""
        law = self.lasting, self.passing, self.level
        return _filter(self.persistence**lags, *sizes.floored(), *law)

    def given(self, lags: Floats, sizes: InnovationSizes) -> "SpellPosterior":
        """By Gaussian variational inference. The search takes a curvature half way between the
        observed and the expected one, which keeps its steps below 2."""
        in_time, (squares, degrees) = TimeCorrelation(lags, self.persistence), sizes.floored()
        mean, variance = np.full(len(lags), self.level), np.zeros(len(lags))

        def stepped(scaled: Floats, weights: Floats) -> SpellPosterior:
            pull = weights * (mean - self.level) + (scaled - degrees) / 2
            return SpellPosterior(self, in_time, weights, pull)

        for _ in range(_MOST_STEPS):
            scaled = squares * np.exp(variance / 2 - mean)
            step = stepped(scaled, (scaled + degrees) / 4)
            change, mean, variance = step.mean - mean, step.mean, step.variance
            if np.abs(change).max() < _TOLERANCE:
                break
        return stepped(scaled, scaled / 2)


@dataclass(frozen=True, eq=False)
class SpellPosterior:
    """The law of log v, given Gaussian stand-ins for the data."""

    prior: Spells
    in_time: TimeCorrelation
    weights: Floats
    """The precision of each stand-in."""
    pull: Floats
    """That, times its departure from the prior's mean."""

    @cached_property
    def _shares(self) -> Floats:
        """How much of each stand-in's weight reaches the lasting part."""
        return 1 / (1 + self.prior.passing * self.weights)

    @cached_property
    def _bands(self) -> Floats:
        """Those of the lasting part's precision."""
        bands = self.in_time.bands / self.prior.lasting
        bands[0] += self._shares * self.weights
        return bands

    def _smoothed(self, pull: Floats) -> Floats:
        """The mean departure of log v under (..., times) pulls."""
        factor = scipy.linalg.cholesky_banded(self._bands[::-1], check_finite=False), False
        lasting = scipy.linalg.cho_solve_banded(factor, (self._shares * pull).T).T
        return self._shares * (lasting + self.prior.passing * pull)

    @cached_property
    def mean(self) -> Floats:
        return self.prior.level + self._smoothed(self.pull)

    @cached_property
    def variance(self) -> Floats:
        lasting = inverse_bands(self._bands[0], self._bands[1])[0]
        return self._shares * (self._shares * lasting + self.prior.passing)

    @cached_property
    def factors(self) -> Floats:
        """The mean of v."""
        return np.exp(self.mean + self.variance / 2)

    @property
    def degrees(self) -> Floats:
        """Those of freedom of the Student t whose random variance varies as much as v does."""
        return 4 + 2 / np.expm1(self.variance)

    def draw(self, normals: Floats) -> Floats:
        """(draws, times) factors v, from (3, draws, times) standard normals, by Matheron's rule."""
        free = np.sqrt(self.prior.lasting) * self.in_time.colour(normals[0])
        free += np.sqrt(self.prior.passing) * normals[1]
        pull = self.weights * free + np.sqrt(self.weights) * normals[2]
        return np.exp(self.mean + free - self._smoothed(pull))


@jit()
def _filter(
    carried: Floats, squares: Floats, degrees: Floats, lasting: float, passing: float, level: float
) -> Floats:
    """Kalman's filter on the lasting part, with adaptive Gauss-Hermite quadrature at each time."""
    gains, mean, variance = np.empty(len(carried)), 0.0, lasting
    for t in range(len(carried)):
        mean, variance = carried[t] * mean, lasting + carried[t] ** 2 * (variance - lasting)
        q, d, centre, total = squares[t], degrees[t], level + mean, variance + passing
        mode = centre
        for _ in range(_MOST_STEPS):
            scaled = q * math.exp(-mode)
            step = ((scaled - d) / 2 - (mode - centre) / total) / ((scaled + d) / 4 + 1 / total)
            mode += step
            if abs(step) < _TOLERANCE:
                break
        sd = (q * math.exp(-mode) / 2 + 1 / total) ** -0.5
        peak, mass, first, second = _log_joint(mode, q, d, centre, total), 0.0, 0.0, 0.0
        for k in range(len(_NODES)):
            x = mode + sd * _NODES[k]
            weight = _WEIGHTS[k] * math.exp(_log_joint(x, q, d, centre, total) - peak)
            mass, first = mass + weight, first + weight * (x - centre)
            second += weight * (x - centre) ** 2
        gains[t] = q / 2 + peak + math.log(mass * sd / math.sqrt(total))
        slope, shift = variance / total, first / mass
        mean += slope * shift
        variance += slope**2 * (second / mass - shift**2 - total)
    return gains


@jit(forceinline=True)
def _log_joint(x: float, q: float, d: float, centre: float, variance: float) -> float:
    return -(d * x + q * math.exp(-x) + (x - centre) ** 2 / variance) / 2
