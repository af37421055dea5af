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
"""In robust sds; for a spread, as a ratio. Real temperatures and their residuals stay below."""
_ANOMALY_LIMIT = 25.0
"""Higher, as a cell at the edge of sea ice may be still for months and then freeze."""
_LONE = 4.0
_MOST_CANDIDATES = 2000
_PILE_SHARE = 0.05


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


def leeway(values: Floats) -> float:
    """A factor on the limits for single values, since the more there are, the wilder the wildest.

    Weather's tails fall off about as a fifth power, so the largest of n grows as n^(1/5).
    """
    return max(1.0, float(np.count_nonzero(~np.isnan(values))) / 20_000) ** 0.2


def _neighbours(places: Places, among: Ints, of: Ints, count: int = _NEIGHBOURS) -> Ints:
    """For each point `of`, the nearest others `among` some points that include it."""
    near = among[places.geometry.neighbours(places.points[among], places.points[of], count + 1)[1]]
    itself_last = np.argsort(near == of[:, None], axis=1, kind="stable")
    return np.take_along_axis(near, itself_last[:, :-1], axis=1)


def largest(sizes: Floats, above: float) -> tuple[Ints, Ints]:
    """The rows and columns of the largest (N, n) sizes above a limit, from the largest down."""
    rows, points = np.nonzero(sizes > above)
    worst = np.argsort(-sizes[rows, points])[:_MOST_CANDIDATES]
    return rows[worst], points[worst]


def lone_departures(places: Places, anomalies: Floats, rows: Ints, points: Ints) -> Floats:
    """How far some values lie from their neighbours' median in the same field.

    It is 0 unless the neighbours agree among themselves, all but one: a storm has several odd
    values side by side, and a slip of the pen has one.
    """
    seen = np.flatnonzero(~np.isnan(anomalies).all(axis=0))
    if not len(rows) or len(seen) < _FEWEST:
        return np.zeros(len(rows))
    around = anomalies[rows[:, None], _neighbours(places, seen, points, 4 * _NEIGHBOURS)]
    with_data = np.argsort(np.isnan(around), axis=1, kind="stable")[:, :_NEIGHBOURS]
    around = np.take_along_axis(around, with_data, axis=1)
    middle = quantile(around, 0.5, 1)
    scatter = quantile(np.abs(around - middle[:, None]), 1 - 1 / (_NEIGHBOURS - 1), 1)
    departures = anomalies[rows, points] - middle
    return np.where(np.abs(departures) > _LONE * scatter, departures, 0.0)


def piles(values: Floats) -> dict[str, tuple[float, float]]:
    """Where values pile up at their "lowest" or "highest": the bound, and the share that is at it.

    Rounding makes ties too, but leaves an extreme value rarer than the one next to it.
    """
    seen, found = np.count_nonzero(~np.isnan(values)), {}
    for side, extreme in (("lowest", np.fmin), ("highest", np.fmax)):
        bound = extreme.reduce(values, axis=None)
        count = np.count_nonzero(at_bound := values == bound)
        if count >= max(_PILE_SHARE * seen, _FEWEST):
            beside = extreme.reduce(values[~at_bound], initial=np.nan)
            if count >= np.count_nonzero(values == beside):
                found[side] = float(bound), float(count / seen)
    return found


def _robust_sizes(values: Floats) -> Floats:
    """(N, n) values in robust sds. Rough places and stormy days are real, so each has its own."""
    enough = (~np.isnan(values)).sum(axis=0) >= _FEWEST
    centred = values - np.where(enough, quantile(values, 0.5, 0), 0)
    if not (overall := robust_sd(centred.ravel(), 0)) > 0:
        return np.zeros_like(values)
    sizes = np.abs(centred) / np.where(enough, np.fmax(robust_sd(centred, 0), overall), overall)
    return sizes / np.fmax(robust_sd(sizes, 1), 1)[:, None]


def odd_values(places: Places, anomalies: Floats, errors: Floats, sds: Floats) -> list[OddValue]:
    """Values with gross leave-one-out errors, worst first. The arrays are (N, n).

    A scale that has been learned from a fault hides it from the errors, but not from the anomalies.
    """
    sizes, plain = _robust_sizes(errors / sds), _robust_sizes(anomalies)
    factor = leeway(errors)
    sizes = np.where(plain > factor * _ANOMALY_LIMIT, np.fmax(sizes, plain), sizes)
    rows, points = largest(sizes, factor * _VALUE_LIMIT)
    to_blame = lone_departures(places, anomalies, rows, points) / errors[rows, points] > 0.5
    blamed = zip(rows[to_blame], points[to_blame], strict=True)
    return [OddValue(row, point, sizes[row, point]) for row, point in blamed]


def odd_places(places: Places, values: Floats, anomalies: Floats) -> list[OddPlace]:
    """Places whose level or spread is far from their neighbours', and beyond the whole map's.

    An empirical mean hides a level, so then the values are judged, and otherwise the anomalies.
    """
    kind = "median"
    if (
        np.abs(np.nansum(anomalies, axis=0)).max()
        > 1e-6 * np.nansum(np.abs(anomalies), axis=0).max()
    ):
        values, kind = anomalies, "median anomaly"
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
        OddPlace(seen[i], kind, level[i], usual_level[i])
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
