"""The gaps of one place's series, taken alone, under an autoregression of first order.

Their precision is tridiagonal, so these cost next to nothing. They stand in for the whole field's
gaps where only a share or a ratio of variances is needed.
"""

from dataclasses import replace

import numpy as np

from ..._jit import jit
from ..._types import Bools, Floats
from .correlation import TimeCorrelation


@jit(error_model="numpy")
def inverse_bands(diagonal: Floats, links: Floats) -> tuple[Floats, Floats]:
    """The same two bands of a tridiagonal matrix's inverse. `links[t]` joins t to t - 1."""
    pivots, covariances = diagonal.copy(), np.zeros(len(diagonal))
    for t in range(1, len(diagonal)):
        pivots[t] -= links[t] ** 2 / pivots[t - 1]
    variances = 1 / pivots
    for t in range(len(diagonal) - 1, 0, -1):
        slope = -links[t] / pivots[t - 1]
        covariances[t] = slope * variances[t]
        variances[t - 1] += slope * covariances[t]
    return variances, covariances


def _gap_moments(correlation: TimeCorrelation, missing: Bools) -> tuple[Floats, Floats]:
    """Each value's variance given the data, and its covariance with the one before."""
    links = correlation.bands[1] * (missing & np.roll(missing, 1))
    variances, covariances = inverse_bands(correlation.diagonal, links)
    return variances * missing, covariances


def innovations_seen(correlation: TimeCorrelation, missing: Bools) -> Floats:
    """(times,): the degrees of freedom that (places, times) data have in each innovation.

    A value after a gap tells of all the innovations since the gap began, and shares itself out.
    """
    slopes, seen = correlation.slopes[0], np.full(missing.shape[1], float(len(missing)))
    for gaps in missing[missing.any(axis=1)]:
        variances, covariances = _gap_moments(correlation, gaps)
        unknown = variances - 2 * slopes * covariances + slopes**2 * np.roll(variances, 1)
        seen -= unknown / correlation.fresh**2
    return seen.clip(min=0)


def variance_ratios(correlation: TimeCorrelation, factors: Floats, missing: Bools) -> Floats:
    """(times,): how much such factors on the innovations' variances multiply each gap's."""
    scaled = _gap_moments(replace(correlation, factors=factors), missing)[0]
    return np.divide(scaled, _gap_moments(correlation, missing)[0], factors.copy(), where=missing)
