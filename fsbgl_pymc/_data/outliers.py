"""Robust searches for gross faults: in one value, at one place, or in one whole field.

A fault inflates the fitted variance and the learned scale, shifts its place's mean, and taints
its neighbours' residuals. So every yardstick here is a median or a quantile, and a value is
blamed only if it also stands out from its neighbours with no model at all.
"""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Ints
from .places import Places

_NEIGHBOURS = 8
_FEWEST = 8
"""Fewer values than this give no yardstick."""
_VALUE_LIMIT, _LEVEL_LIMIT, _SPREAD_LIMIT, _FIELD_LIMIT = 10.0, 10.0, 5.0, 10.0
_MOST_CANDIDATES = 2000


@dataclass(frozen=True)
class OddValue:
    row: int
    point: int
    size: float
    """The residual, in robust sds."""


@dataclass(frozen=True)
class OddPlace:
    point: int
    statistic: str
    own: float
    usual: float


def quantile(values: Floats, share: float, axis: int) -> Floats:
    """As np.nanquantile, but by one sort, and NaN without a warning where there are no values."""
    ordered = np.sort(values, axis=axis)
    rank = share * np.maximum((~np.isnan(values)).sum(axis=axis, keepdims=True) - 1, 0)
    low, high = (
        np.take_along_axis(ordered, f(rank).astype(int), axis) for f in (np.floor, np.ceil)
    )
    return np.squeeze(low + (high - low) * (rank % 1), axis)


def robust_sd(deviations: Floats, axis: int) -> Floats:
    """The sd of the Gaussian with the same 80% point of absolute deviations."""
    return quantile(np.abs(deviations), 0.8, axis) / 1.2816


def _neighbours(places: Places, among: Ints, of: Ints) -> Ints:
    """For each point `of`, the nearest others `among` some points that include it."""
    points = places.points
    return among[places.geometry.neighbours(points[among], points[of], _NEIGHBOURS + 1)[1][:, 1:]]


def odd_values(
    places: Places, anomalies: Floats, errors: Floats, standardised: Floats
) -> list[OddValue]:
    """Values whose leave-one-out residuals are gross for their place and their field, worst first.

    The arrays are (N, n). Rough places and stormy days are real, so each has its own yardstick.
    """
    enough = (~np.isnan(standardised)).sum(axis=0) >= _FEWEST
    centred = standardised - np.where(enough, quantile(standardised, 0.5, 0), 0)
    overall = float(robust_sd(centred.ravel(), 0))
    if not overall > 0:
        return []
    sizes = np.abs(centred) / np.where(enough, np.fmax(robust_sd(centred, 0), overall), overall)
    sizes /= np.fmax(robust_sd(sizes, 1), 1)[:, None]
    rows, points = np.nonzero(sizes > _VALUE_LIMIT)
    worst = np.argsort(-sizes[rows, points])[:_MOST_CANDIDATES]
    rows, points, found = rows[worst], points[worst], []
    for row in np.unique(rows):
        own, seen = points[rows == row], np.flatnonzero(~np.isnan(anomalies[row]))
        around = anomalies[row, _neighbours(places, seen, own)]
        stands_out = (anomalies[row, own] - np.median(around, axis=1)) / errors[row, own] > 0.5
        found += [OddValue(row, point, sizes[row, point]) for point in own[stands_out]]
    return sorted(found, key=lambda odd: -odd.size)


def odd_places(places: Places, values: Floats, anomalies: Floats) -> list[OddPlace]:
    """Places whose level or spread is far from their neighbours', and beyond the whole map's."""
    seen = np.flatnonzero((~np.isnan(values)).sum(axis=0) >= 3)
    if len(seen) < _FEWEST:
        return []
    level = quantile(values[:, seen], 0.5, 0)
    spread = robust_sd(values[:, seen] - level, 0)
    near = np.searchsorted(seen, _neighbours(places, seen, seen))
    usual_level, usual_spread = np.median(level[near], axis=1), np.median(spread[near], axis=1)
    yardstick = max(float(robust_sd(level - np.median(level), 0)), np.median(spread))
    shifted = np.abs(level - usual_level) > _LEVEL_LIMIT * np.fmax(yardstick, usual_spread)
    wild = spread > _SPREAD_LIMIT * np.fmax(np.quantile(spread, 0.9), usual_spread)
    return [
        OddPlace(seen[i], "median", level[i], usual_level[i])
        if shifted[i]
        else OddPlace(seen[i], "spread", spread[i], usual_spread[i])
        for i in np.flatnonzero(shifted | wild)
    ]


def odd_fields(anomalies: Floats) -> Ints:
    """The rows that lie far from the other fields at most places."""
    if len(anomalies) < _FEWEST:
        return np.empty(0, int)
    some = anomalies[:, :: anomalies.shape[1] // 2000 + 1]
    distance = quantile(np.abs(some - quantile(some, 0.5, 0)), 0.5, 1)
    usual = quantile(distance, 0.8, 0)
    return np.flatnonzero((distance > _FIELD_LIMIT * usual) & (usual > 0))
