"""Calm and stormy fields: the variance w, across replicates, of a factor v on the covariance."""

import numpy as np

from .._folds import clearly_better, spatial_blocks
from .._types import Floats

_FEWEST_REPLICATES, _BLOCKS = 20, 16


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
    return float(np.expm1(products.mean())) if clearly_better(products) else 0.0
