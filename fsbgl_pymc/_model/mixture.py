"""Scores and quantiles of an equally weighted mixture of K Gaussians.

`means` and `sds` have shape (K, ...), and their remaining axes broadcast with each other and with
any other argument. A standard deviation of zero is a point mass. A NaN gives NaN in its place.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from .._jit import jit
from .._threads import spread
from .._types import Floats

ROOT_2 = math.sqrt(2)
ROOT_2_PI = math.sqrt(2 * math.pi)
MAX_STEPS = 200  # bisection alone would reach the spacing of floats in about 50


def crps(truth: ArrayLike, means: ArrayLike, sds: ArrayLike) -> Floats:
    """The continuous ranked probability score E|X - truth| - E|X - X'| / 2, in closed form."""
    shape, *columns = _flatten(truth, means, sds)
    return _shared_out(_crps, *columns).reshape(shape)


def cdf(x: ArrayLike, means: ArrayLike, sds: ArrayLike) -> Floats:
    """The probability of a value at or below x."""
    shape, *columns = _flatten(x, means, sds)
    return _shared_out(_cdf, *columns).reshape(shape)


def quantile(q: float, means: ArrayLike, sds: ArrayLike) -> Floats:
    """The lowest value at which the distribution function reaches q, for 0 < q < 1."""
    if q <= 0 or q >= 1:
        raise ValueError(f"A quantile's level must lie strictly between 0 and 1, not {q}.")
    shape, *columns = _flatten(ndtri(q), means, sds)
    return _shared_out(partial(_quantile, float(q)), *columns).reshape(shape)


def weighted_median(values: ArrayLike, weights: ArrayLike) -> float:
    """The value with half the weight on each side. Equal weights give the ordinary median."""
    values, weights = np.broadcast_arrays(np.asarray(values, float), np.asarray(weights, float))
    if np.isnan(values).any() or np.isnan(weights).any():
        return math.nan
    if (weights < 0).any() or not 0 < weights.sum() < np.inf:
        raise ValueError("Weights must be finite and not negative, and at least one positive.")
    values, weights = values[weights > 0], weights[weights > 0]
    order = np.argsort(values)
    # Summing from both ends makes an exact tie exact in floating point too, for equal weights.
    up_to, onwards = np.cumsum(weights[order]), np.cumsum(weights[order][::-1])[::-1]
    excess = up_to - np.append(onwards[1:], 0.0)
    slack = 4 * np.finfo(float).eps * up_to[-1]
    middle = [np.argmax(excess >= -slack), np.argmax(excess > slack)]
    return float(values[order[middle]].mean())


def _flatten(
    x: ArrayLike, means: ArrayLike, sds: ArrayLike
) -> tuple[tuple[int, ...], Floats, Floats, Floats]:
    """The shape of the result, then x as (size,), and the means and sds as (size, K)."""
    x = np.asarray(x, dtype=float)
    means, sds = np.atleast_1d(np.asarray(means, float), np.asarray(sds, float))
    if (sds < 0).any():
        raise ValueError("Standard deviations must not be negative.")
    last = np.moveaxis(means, 0, -1), np.moveaxis(sds, 0, -1)
    try:
        full = np.broadcast_shapes((*x.shape, 1), last[0].shape, last[1].shape)
    except ValueError:
        raise ValueError(
            f"Means of shape {means.shape} and sds of shape {sds.shape} must both be (K, ...), "
            f"with other axes that broadcast with the values' shape {x.shape}."
        ) from None
    shape, count = full[:-1], full[-1]
    if count == 0:
        raise ValueError("A mixture needs at least one component.")
    means, sds = (np.broadcast_to(a, full).copy().reshape(-1, count) for a in last)
    return shape, np.broadcast_to(x, shape).flatten(), means, sds


def _shared_out(loop: Callable[..., Floats], x: Floats, means: Floats, sds: Floats) -> Floats:
    """A run of the values for each core. An error function takes some 200 operations' time."""

    def some(first: int, last: int) -> Floats:
        return loop(x[first:last], means[first:last], sds[first:last])

    return np.concatenate(spread(some, len(x), 200.0 * means.size))


@jit()
def _has_nan(x: float, means: Floats, sds: Floats) -> bool:
    return math.isnan(x + means.sum() + sds.sum())


@jit()
def _mean_absolute(mean: float, sd: float) -> float:
    """E|X| for X ~ N(mean, sd^2)."""
    if sd == 0:
        return abs(mean)
    z = mean / sd
    return mean * math.erf(z / ROOT_2) + 2 * sd * math.exp(-z * z / 2) / ROOT_2_PI


@jit()
def _crps(truth: Floats, means: Floats, sds: Floats) -> Floats:
    size, count = means.shape
    out = np.full(size, np.nan)
    for i in range(size):
        mean, sd = means[i], sds[i]
        if _has_nan(truth[i], mean, sd):
            continue
        error = half_spread = 0.0
        for k in range(count):
            error += _mean_absolute(truth[i] - mean[k], sd[k])
            half_spread += sd[k] * ROOT_2 / ROOT_2_PI
            for j in range(k):
                half_spread += _mean_absolute(mean[k] - mean[j], math.sqrt(sd[k] ** 2 + sd[j] ** 2))
        out[i] = error / count - half_spread / count**2
    return out


@jit()
def _tail_and_density(x: float, means: Floats, sds: Floats, upper: bool) -> tuple[float, float]:
    """P(X > x) if `upper`, or else P(X <= x); and the density at x, leaving out point masses."""
    tail = density = 0.0
    for k in range(len(means)):
        if sds[k] == 0:
            tail += (means[k] > x) == upper
        else:
            z = (x - means[k]) / sds[k]
            tail += math.erfc((z if upper else -z) / ROOT_2) / 2
            density += math.exp(-z * z / 2) / (ROOT_2_PI * sds[k])
    return tail / len(means), density / len(means)


@jit()
def _cdf(x: Floats, means: Floats, sds: Floats) -> Floats:
    out = np.full(len(x), np.nan)
    for i in range(len(x)):
        if not _has_nan(x[i], means[i], sds[i]):
            out[i] = _tail_and_density(x[i], means[i], sds[i], False)[0]
    return out


@jit()
def _quantile(q: float, z: Floats, means: Floats, sds: Floats) -> Floats:
    out = np.full(len(z), np.nan)
    for i in range(len(z)):
        if not _has_nan(z[i], means[i], sds[i]):
            out[i] = _invert(q, z[i], means[i], sds[i])
    return out


@jit()
def _invert(q: float, z: float, means: Floats, sds: Floats) -> float:
    """Newton's method between the components' own quantiles, bisecting where it strays or stalls.

    It works in the smaller tail, whose probability keeps its relative precision.
    """
    own = means + z * sds
    low, high, x = float(own.min()), float(own.max()), float(own.mean())
    resolution = 1e-15 * (abs(low) + abs(high))
    upper, target = q > 0.5, min(q, 1 - q)
    last_step = high - low
    for _ in range(MAX_STEPS):
        if high - low <= resolution:
            break
        tail, density = _tail_and_density(x, means, sds, upper)
        excess = target - tail if upper else tail - target
        if excess >= 0:
            high = x
        else:
            low = x
        step = excess / density if density > 0 else np.inf
        if density > 0 and (abs(excess) <= 1e-13 * target or abs(step) <= resolution):
            return x
        if not low < x - step < high or abs(step) > abs(last_step) / 2:
            step = x - (low + high) / 2
        x, last_step = x - step, step
    for k in range(len(means)):
        if sds[k] == 0 and low <= means[k] <= high:
            return means[k]
    return high
