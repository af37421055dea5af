"""Calm fields and stormy ones: a factor on the variance of each replicate.

Suppose that a field's covariance is the model's times a factor v, which has mean 1 and variance w
across replicates. Its n given values have a mean squared whitened residual q, with mean v and a
variance of about 2 (1 + w) / n. The best linear estimate of v follows. Only its root is used:
some of what makes given values rough is not shared by the targets, and some is the model's misfit.
"""

import numpy as np

from .._geometry import spatial_blocks
from .._types import Floats, Ints

_FEWEST_REPLICATES, _BLOCKS = 20, 16


def variance_factors(volatility: float, squares: Floats, counts: Ints) -> Floats:
    """The root of each replicate's v, from w and the sum of so many squared whitened residuals."""
    evidence = volatility / (2 * (1 + volatility))
    return np.sqrt((1 + evidence * squares) / (1 + evidence * counts))


def estimate_volatility(standardised: Floats, xyz: Floats) -> float:
    """w, from how far alternate blocks of places `xyz` agree on v, in (N, n) residuals.

    It is 0 unless it lies two standard errors above that. Logs keep one wild field from deciding.
    """
    seen = np.flatnonzero(~np.isnan(standardised).all(axis=0))
    if len(seen) < _BLOCKS:
        return 0.0
    blocks = spatial_blocks(xyz, seen, _BLOCKS)
    halves = [standardised[:, np.concatenate(blocks[start::2])] ** 2 for start in (0, 1)]
    counts = np.array([(~np.isnan(half)).sum(axis=1) for half in halves])
    sums = np.array([np.nansum(half, axis=1) for half in halves])
    usable = (sums > 0).all(axis=0)
    if usable.sum() < _FEWEST_REPLICATES:
        return 0.0
    logs = np.log(sums[:, usable] / counts[:, usable])
    products = np.prod(logs - logs.mean(axis=1, keepdims=True), axis=0)
    if products.mean() <= 2 * products.std(ddof=1) / np.sqrt(len(products)):
        return 0.0
    return float(np.expm1(products.mean()))
