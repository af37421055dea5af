"""Independent coefficients: the variances that the graph is measured against."""

import numpy as np

from .._types import Floats, Ints
from .dc import MAX_STEPS, Solution
from .likelihood import PrecisionLikelihood
from .penalty import dispersion, level_mean
from .variance import growth_gap, lowest_variance, next_variance


def fit_diagonal(
    likelihood: PrecisionLikelihood,
    start: Floats,
    levels: Ints,
    pooling: float,
    tolerance: float,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """The diagonal Q that minimises L + pooling * dispersion, from the variances `start`.

    Infinite pooling gives one variance per level. For no pooling, give each function its own level.
    """
    tied = np.isinf(pooling)

    def assess(variance: Floats) -> tuple[float, Floats, Floats]:
        at = likelihood.evaluate(likelihood.reduce(variance))
        cost = 0.0 if tied else pooling * dispersion(1 / variance, levels)
        return at.value + cost, *likelihood.power(at)

    variance = previous = level_mean(start, levels) if tied else start
    value, expected, observed = assess(variance)
    history, run = [value], 0
    while True:
        gap = _gap(variance, expected, observed, levels, pooling)
        if gap <= tolerance or len(history) > max_steps:
            break
        step = _minimise_bound(variance, expected, observed * variance**2, levels, pooling)
        variance = step * np.clip(step / previous, 0.25, 4) ** (run / (run + 2))
        variance = np.maximum(variance, step * _room(step, expected, levels))
        value, expected, observed = assess(variance)
        previous, run = step, run + 1
        if value > history[-1]:
            variance, run = step, 1
            value, expected, observed = assess(variance)
        history.append(value)
    return Solution(np.diag(1 / variance), gap, gap <= tolerance, np.array(history))


def _room(variance: Floats, expected: Floats, levels: Ints) -> Floats:
    """The factor by which each level may still shrink."""
    return lowest_variance(np.ones_like(variance), level_mean(expected * variance, levels))


def _minimise_bound(
    variance: Floats, expected: Floats, pull: Floats, levels: Ints, pooling: float
) -> Floats:
    """Update each variance given its level's mean, then rescale each level as a whole."""
    if np.isfinite(pooling):
        kappa = pooling * (np.bincount(levels) > 1)[levels].astype(float)
        towards = kappa / level_mean(1 / variance, levels)
        variance = next_variance(variance, expected, pull + towards, kappa)
    ones = np.ones_like(variance)
    leverage = level_mean(expected * variance, levels)
    return variance * next_variance(ones, leverage, level_mean(pull / variance, levels), 0 * ones)


def _gap(
    variance: Floats, expected: Floats, observed: Floats, levels: Ints, pooling: float
) -> float:
    """The largest slope in the log of a free variance, or the urge of a level to grow."""
    leverage = level_mean(expected * variance, levels)
    seen = level_mean(observed * variance, levels)
    slope = leverage - seen
    if np.isfinite(pooling):
        spread = 1 - 1 / (variance * level_mean(1 / variance, levels))
        slope = (expected - observed) * variance + pooling * spread
    return max(float(np.abs(slope).max()), growth_gap(leverage, seen))
