"""The dates of a predictor's replicates, and its fields one time step before and after each."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Bools, Floats
from .dates import days, is_dated, years
from .dating import Dating, dated_names
from .pairing import Series

_FOUND = "fsbgl_has_neighbour"
_TOLERANCE = 0.15
"""In steps, since months differ in length."""


def time_dim(one: Series) -> Hashable | None:
    """The dimension of replicates that has dates, if there is just one or it is called "time"."""
    dated = [dim for dim in one.dims if is_dated(one.labels(dim))]
    return dated[0] if len(dated) == 1 else "time" if "time" in dated else None


def _days(one: Series, dim: Hashable) -> Floats:
    dating = one.dating(dim)
    assert dating is not None
    return days(dating.times)


def usual_step(one: Series) -> float | None:
    """In days; None without dates."""
    if (dim := time_dim(one)) is None or len(times := np.unique(_days(one, dim))) < 2:
        return None
    return float(np.quantile(np.diff(times), 0.5, method="lower"))


def shifted(one: Series, offset: float | None) -> Series:
    """Under each label, the field that lies so many days later. No value is read.

    Where there is none, as at an end or a break, any field stands in, and `found` says so.
    """
    if offset is None or (dim := time_dim(one)) is None:
        return one
    array, times = one.array, _days(one, dim)
    order, slack = np.argsort(times), _TOLERANCE * abs(offset)
    first = order[np.searchsorted(times[order], times + offset - slack).clip(max=len(times) - 1)]
    there = np.abs(times[first] - times - offset) <= slack
    moved = array.variable.isel({dim: np.where(there, first, np.arange(len(times)))})
    if array.chunks is not None:
        moved = moved.chunk(dict(array.variable.chunksizes))
    result = xr.DataArray(moved, array.coords, name=array.name)
    result.attrs, result.encoding = array.attrs, array.encoding
    return replace(one, array=result.assign_coords({_FOUND: (dim, there)}))


def found(one: Series) -> Bools:
    """For each replicate of a `shifted` series: whether it had such a neighbour."""
    there = one.array.coords.variables.get(_FOUND, xr.Variable((), False))
    return there.set_dims({dim: one.array.sizes[dim] for dim in one.dims}).values.ravel()


def when(paired: Sequence[Series]) -> Floats:
    """(N, 2): each replicate's time in years and in days, from the first series that has dates.

    It is NaN if none has.
    """
    for one in paired:
        if (times := _dates(one)) is not None:
            return np.column_stack([years(times), days(times)])
    return np.full((paired[0].count, 2), np.nan)


def _dates(one: Series) -> pd.Index | None:
    sizes = {dim: one.array.sizes[dim] for dim in one.dims}
    coords = {k: x for k, x in one.array.coords.variables.items() if set(x.dims) <= set(sizes)}
    names = dated_names(coords)
    varying = [name for name in names if coords[name].ndim] or names
    if not (varying := ["time"] if "time" in varying else varying) or len(varying) > 1:
        return None
    return Dating.of(coords, varying[0], sizes).times
