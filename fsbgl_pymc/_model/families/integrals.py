"""Moments and scores of g(Z), for a mixture of Gaussians Z and a transform's inverse g.

Between the bounds they are integrals over z, by Gauss and Legendre's rule. `means` and `sds` are
(size, K). A link comes as its power and its two latent bounds.
"""

import math

import numpy as np

from ..._jit import jit
from ..._types import Floats

_REACH = 6.5
"""In sds. Beyond it lies a probability of 4e-11."""
_x, _w = np.polynomial.legendre.leggauss(28)
_NODES, _WEIGHTS = (_x + 1) / 2, _w / 2
_ROOT_2, _ROOT_2_PI = math.sqrt(2), math.sqrt(2 * math.pi)


@jit(forceinline=True)
def _field(z: float, power: float) -> float:
    if power == 1:
        return z
    return math.exp(z) if power == 0 else max(z, 0.0) ** (1 / power)


@jit(forceinline=True)
def _node(begin: float, end: float, node: int, power: float) -> tuple[float, float]:
    """A node z, and its weight times g'(z). Above a power of 1, g' has a pole, so g is the axis."""
    if power > 1:
        first, last = _field(begin, power), _field(end, power)
        return (first + (last - first) * _NODES[node]) ** power, (last - first) * _WEIGHTS[node]
    z = begin + (end - begin) * _NODES[node]
    slope = 1.0 if power == 1 else _field(z, power) / (power * z if power else 1.0)
    return z, (end - begin) * _WEIGHTS[node] * slope


@jit(forceinline=True)
def _shift(mean: float, sd: float, power: float) -> float:
    """How many sds above the mean g(z)^2 times the density has its peak."""
    if power == 0:
        return 2 * sd
    return 0.0 if power == 1 else (math.sqrt((mean / sd) ** 2 + 8 / power) - mean / sd) / 2


@jit()
def moments(start: int, stop: int, means: Floats, sds: Floats, link: Floats, out: Floats) -> None:
    """The mean and the variance of g(Z), in the two rows of `out`."""
    power, low, high = link
    for i in range(start, stop):
        # Moments about a central value keep their digits when the sd is small beside the mean.
        centre, first, second = _field(min(max(means[i].mean(), low), high), power), 0.0, 0.0
        for k in range(means.shape[1]):
            one, two = _gaussian_moments(means[i, k], sds[i, k], power, low, high, centre)
            first, second = first + one / means.shape[1], second + two / means.shape[1]
        missing = math.isnan(means[i].sum() + sds[i].sum())
        out[0, i] = np.nan if missing else centre + first
        out[1, i] = np.nan if missing else max(second - first * first, 0.0)


@jit()
def _gaussian_moments(
    mean: float, sd: float, power: float, low: float, high: float, centre: float
) -> tuple[float, float]:
    if not sd > 0:
        value = _field(min(max(mean, low), high), power) - centre
        return value, value * value
    below, above = (low - mean) / sd, (high - mean) / sd
    first = second = 0.0
    for bound, distance in (low, -below), (high, above):
        if math.isfinite(bound):
            chance, value = math.erfc(distance / _ROOT_2) / 2, _field(bound, power) - centre
            first, second = first + chance * value, second + chance * value * value
    left = max(below, -_REACH)
    width = min(above, _REACH + min(_shift(mean, sd, power), _REACH)) - left
    for node in range(len(_NODES) if width > 0 and left < _REACH else 0):
        t = left + width * _NODES[node]
        chance = width * _WEIGHTS[node] * math.exp(-t * t / 2) / _ROOT_2_PI
        value = _field(mean + sd * t, power) - centre
        first, second = first + chance * value, second + chance * value * value
    return first, second


@jit()
def crps(
    start: int, stop: int, truth: Floats, means: Floats, sds: Floats, link: Floats, out: Floats
) -> None:
    """The integral of (F(z) - [z >= truth])^2 g'(z) between the bounds, for a latent `truth`."""
    power, low, high = link
    for i in range(start, stop):
        mean, sd, true = means[i], sds[i], truth[i]
        if math.isnan(true + mean.sum() + sd.sum()):
            out[i] = np.nan
            continue
        # Outside these, F is 0 or 1, and the integrand is g' or nothing.
        left = min(max((mean - _REACH * sd).min(), low), high)
        right = min(max((mean + _REACH * sd).max(), low), high)
        middle = min(max(true, left), right)
        total = abs(_field(true, power) - _field(middle, power))
        for begin, end, sign in (left, middle, -1.0), (middle, right, 1.0):
            for node in range(len(_NODES) if end > begin else 0):
                (z, weight), tail = _node(begin, end, node, power), 0.0
                for k in range(len(mean)):
                    tail += math.erfc(sign * (z - mean[k]) / (max(sd[k], 1e-300) * _ROOT_2))
                total += weight * (tail / (2 * len(mean))) ** 2
        out[i] = total
