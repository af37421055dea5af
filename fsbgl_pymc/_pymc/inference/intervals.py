"""How good a Laplace approximation's 90% intervals are, from a few fixed points.

Importance weights judge the joint law, and a thin ridge with a slight bend fails that while every
interval is sound. So each parameter's own marginal is estimated, by its profile: the highest log
density with that parameter held. Any point that is evaluated bounds every profile from below.
Where the points settle nothing, the Gaussian has the benefit of the doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..._types import Floats, Ints
from .mode import Density, Mode

_END, _FURTHER = 1.645, 2.5
"""A profile is probed at the interval's ends, in sds, and this many times as far out."""
_GRID = np.linspace(-12, 12, 2401)
_SPREAD_POINTS = 32


@dataclass(frozen=True, eq=False)
class IntervalCheck:
    coverage: Floats
    """For each parameter that was checked, the posterior probability of its 90% interval."""
    width: Floats
    """That interval's length over the length that it should have."""
    log_weights: Floats
    """The log ratio of the posterior to the Gaussian, at fixed points spread as the Gaussian."""


def fixed_normals(size: int) -> Floats:
    """Always the same points, (32, size), spread evenly as a standard normal."""
    return stats.norm.ppf(stats.qmc.Sobol(size, seed=0).random(_SPREAD_POINTS))


def check_intervals(
    density: Density, log_densities: Callable[[Floats], Floats], mode: Mode, axes: Ints
) -> IntervalCheck:
    """Check the parameters `axes`: 2 gradients and 4 densities for each, and 32 densities more."""
    covariance = np.linalg.inv(mode.curvature)
    sds = np.sqrt(covariance.diagonal())
    # Each row of `lines` goes to one end of one interval, with the rest at their Gaussian means.
    held = np.repeat(axes, 2)
    lines = np.tile([-_END, _END], len(axes))[:, None] * covariance[held] / sds[held, None]
    values, gradients = map(np.array, zip(*map(density, mode.point + lines), strict=True))
    gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
    # A Newton step in the other parameters follows the ridge where it bends away from the line.
    bends = gradients @ covariance
    bends -= covariance[held] * (bends[np.arange(len(held)), held] / sds[held] ** 2)[:, None]
    gains = np.sum(bends * gradients, axis=1) / 2

    normals = fixed_normals(len(sds))
    spread = normals @ np.linalg.cholesky(covariance).T
    steps = np.vstack([lines, lines + bends, _FURTHER * lines + _FURTHER**2 * bends, spread])
    heights = np.append(values, log_densities(mode.point + steps[len(lines) :])) - mode.log_density
    heights = np.where(np.isnan(heights), -np.inf, heights)
    on_line, on_ridge, far, at_spread = np.split(heights, len(lines) * np.arange(1, 4))

    at_ends = np.clip(
        -(_END**2) / 2, best := np.fmax(on_line, on_ridge), np.fmax(best, on_line + 2 * gains)
    )
    marginals = [
        _marginal(at_ends[held == axis], far[held == axis], steps[:, axis] / sds[axis], heights)
        for axis in axes
    ]
    coverage = [np.ptp(np.interp([-_END, _END], _GRID, cdf)) for cdf in marginals]
    width = [2 * _END / np.ptp(np.interp([0.05, 0.95], cdf, _GRID)) for cdf in marginals]
    log_weights = at_spread + (normals**2).sum(axis=1) / 2
    return IntervalCheck(np.array(coverage), np.array(width), log_weights)


def _marginal(at_ends: Floats, far: Floats, positions: Floats, heights: Floats) -> Floats:
    """One parameter's distribution function on `_GRID`, in sds from the mode.

    `at_ends` and `far` are its profile, below and above the mode. A log density is -r^2 / 2, and
    r is interpolated, since for a Gaussian it is a straight line; the tails are exponential.
    `positions` and `heights` are all the points evaluated: a profile is no lower than any point
    that lies further out.
    """
    profile = np.empty(len(_GRID))
    for side, end, beyond in zip((-1, 1), at_ends, far, strict=True):
        near = np.sqrt(-2 * np.clip(end, -1e4, 0))
        further = np.clip(np.sqrt(-2 * min(beyond, 0)), near, _FURTHER * near)
        distance = side * _GRID[half := side * _GRID >= 0]
        root = np.interp(distance, [0, _END, _FURTHER * _END], [0, near, further])
        decay = (further**2 - near**2) / (2 * _END * (_FURTHER - 1))
        curve = -(root**2) / 2 - decay * np.maximum(distance - _FURTHER * _END, 0)
        floor = np.where(side * positions >= distance[:, None], heights, -np.inf).max(axis=1)
        profile[half] = np.fmax(curve, floor)
    mass = np.exp(profile - profile.max())
    return (np.cumsum(mass) - mass / 2) / mass.sum()
