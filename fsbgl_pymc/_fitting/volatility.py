"""Calm and stormy fields: the variance w, across replicates, of a factor v on the covariance."""

from itertools import combinations

import numpy as np

from .._folds import clearly_better, spatial_blocks
from .._geometry import Geometry
from .._types import Floats

_FEWEST_REPLICATES, _BLOCKS = 20, 16


def estimate_volatility(standardised: Floats, geometry: Geometry, lifted: Floats) -> float:
    """w, from how far alternate blocks of some places agree on v, in (N, n) residuals.

    Several variables share one v, so for them it is how far the least alike two agree.
    w is 0 unless it lies two standard errors above that. Logs keep one wild field from deciding.
    """
    seen = np.flatnonzero(~np.isnan(standardised).all(axis=0))
    if len(seen) < _BLOCKS:
        return 0.0
    groups = geometry.rows_by_variable(lifted)
    if len(groups) == 1:
        blocks = spatial_blocks(lifted[:, :3], seen, _BLOCKS)
        groups = [np.concatenate(blocks[start::2]) for start in (0, 1)]
    squares = [standardised[:, group] ** 2 for group in groups]
    counts = np.array([(~np.isnan(own)).sum(axis=1) for own in squares])
    sums = np.array([np.nansum(own, axis=1) for own in squares])
    usable = (sums > 0).all(axis=0)
    if usable.sum() < _FEWEST_REPLICATES:
        return 0.0
    logs = np.log(sums[:, usable] / counts[:, usable])
    centred = logs - logs.mean(axis=1, keepdims=True)
    least = min((a * b for a, b in combinations(centred, 2)), key=np.mean)
    return float(np.expm1(least.mean())) if clearly_better(least) else 0.0
