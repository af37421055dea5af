"""Statistics of (members, steps, places) values with gaps. Each is NaN where it has no meaning."""

import numpy as np

from .._types import Bools, Floats, Ints

_POOLED = (0, 1)


def ratio(top: np.ndarray, bottom: np.ndarray) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


def mean(values: Floats, axis: int | tuple[int, ...] = _POOLED) -> Floats:
    return ratio(np.nansum(values, axis), np.sum(~np.isnan(values), axis))


def centred(values: Floats) -> Floats:
    """Less each place's mean. A constant series becomes exactly 0."""
    values = values - np.fmin.reduce(values, _POOLED)
    return values - mean(values)


def sd(values: Floats) -> Floats:
    count = np.sum(~np.isnan(values), _POOLED)
    return np.sqrt(ratio(np.nansum(centred(values) ** 2, _POOLED), count - 1))


def quantile(values: Floats, level: float) -> Floats:
    """As `np.nanquantile`, which would loop over the places."""
    ordered = np.sort(values.reshape(-1, values.shape[-1]), axis=0)
    position = level * np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0)
    places = np.arange(ordered.shape[1])
    low, high = (ordered[f(position).astype(int), places] for f in (np.floor, np.ceil))
    return low + (high - low) * (position % 1)


def correlation(first: Floats, second: Floats) -> Floats:
    """Pearson's, over the steps at which both have values. It takes three."""
    gaps = np.isnan(first + second)
    a, b = (np.nan_to_num(centred(np.where(gaps, np.nan, x))) for x in (first, second))
    found = ratio((a * b).sum(_POOLED), np.sqrt((a * a).sum(_POOLED) * (b * b).sum(_POOLED)))
    return np.where(np.sum(~gaps, _POOLED) >= 3, found, np.nan)


def lag_one(values: Floats, follows: Bools) -> Floats:
    later = np.flatnonzero(follows)
    return correlation(values[:, later - 1], values[:, later])


def anomalies(values: Floats, groups: Ints) -> Floats:
    """Less the mean of the steps with the same label."""
    result = np.empty_like(values)
    for group in np.unique(groups):
        result[:, groups == group] = centred(values[:, groups == group])
    return result


def sd_within(values: Floats, groups: Ints) -> Floats:
    """The pooled sd about each group's own mean."""
    counts = [np.sum(~np.isnan(values[:, groups == x]), _POOLED) for x in np.unique(groups)]
    freedom = np.maximum(np.array(counts) - 1, 0).sum(axis=0)
    return np.sqrt(ratio(np.nansum(anomalies(values, groups) ** 2, _POOLED), freedom))


def run_lengths(state: Bools, follows: Bools) -> Ints:
    """For how many steps the state has held without a break, at each step. 0 where it does not."""
    steps = np.arange(state.shape[1])[:, None]
    before_run = np.where(state, np.where(follows[:, None], -1, steps - 1), steps)
    return steps - np.maximum.accumulate(before_run, axis=1)


def running_means(values: Floats, follows: Bools, width: int) -> Floats:
    """Of each step and those before it. NaN unless they are all there, with no break."""
    sums = np.cumsum(np.nan_to_num(values), axis=1)
    sums[:, width:] = sums[:, width:] - sums[:, :-width]
    return np.where(run_lengths(~np.isnan(values), follows) >= width, sums / width, np.nan)
