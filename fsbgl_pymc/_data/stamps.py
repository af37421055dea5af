"""Stations that stamp one time a little differently, as 11:59 and 12:00."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Bools, warn

_MOST_APART = np.timedelta64(10, "m")
_LEAST_STEPS = 6
"""A station's own times must be this many times farther apart than stamps that count as one."""


def common_times(times: np.ndarray, seen: Bools) -> np.ndarray:
    """For each time, the one that it stands for. `seen` is (times, stations).

    Stamps count as one if they are close and no station has two of them. They stand for the full
    hour if that is as close, and else for the one that most stations use.
    """
    order = np.argsort(times)
    ordered, gaps = times[order], np.diff(times[order])
    if seen.all() or not (gaps <= _MOST_APART).any():
        return times
    stations, rows = np.nonzero(seen[order].T)
    if not len(steps := np.diff(ordered[rows])[np.diff(stations) == 0]):
        return times
    reach, common = min(_MOST_APART, np.median(steps) / _LEAST_STEPS), times.copy()
    for group in np.split(order, np.flatnonzero(gaps > reach) + 1):
        counts = seen[group].sum(axis=1)
        distinct = seen[group].sum(axis=0).max() == 1 and np.count_nonzero(counts) > 1
        if distinct and np.ptp(times[group]) <= 2 * reach:
            usual = pd.Timestamp(times[group[counts.argmax()]])
            common[group] = usual.round("h") if abs(usual.round("h") - usual) <= reach else usual
    return common


def _finding(times: np.ndarray, common: np.ndarray) -> str:
    k = np.argmax(times != common)
    return (
        "The stations stamp the same times a few minutes or seconds apart, such as "
        f"{pd.Timestamp(times[k])} for {pd.Timestamp(common[k])}"
    )


def merged(fields: xr.DataArray) -> xr.DataArray:
    """A table's or a ragged array's fields, with one for each set of stamps that count as one."""
    dim: Hashable = fields.dims[0]
    if fields.ndim != 2 or (times := fields[dim].values).dtype.kind != "M":
        return fields
    if np.array_equal(common := common_times(times, fields.notnull().values), times):
        return fields
    warn(f"{_finding(times, common)}. Those were read as one field.")
    rows, kept = pd.factorize(common)
    values = np.full((len(kept), fields.shape[1]), np.nan, fields.dtype)
    np.fmax.at(values, rows, fields.values)
    result = fields[np.unique(rows, return_index=True)[1]].copy(data=values)
    return result.assign_coords({dim: result[dim].variable.copy(data=kept)})


def warn_of_split_fields(times: np.ndarray, values: np.ndarray) -> None:
    """For (times, stations) values that keep the user's own layout."""
    if not np.array_equal(common := common_times(times, ~np.isnan(values)), times, equal_nan=True):
        warn(
            f"{_finding(times, common)}, so each field lacks some of them. Round the times, and "
            "merge the fields that then share one."
        )
