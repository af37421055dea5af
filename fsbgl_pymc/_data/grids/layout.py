"""Tell the dimensions of places from those of time, where coordinates span both."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import warn
from .systems import Variables


def repeating_dims(first: xr.Variable, second: xr.Variable) -> list[Hashable]:
    """The dimensions along which a pair of coordinates was only written again, as at every time."""
    sizes = {**first.sizes, **second.sizes}
    repeating: list[Hashable] = []
    for dim, size in sizes.items():
        left = len(sizes) - len(repeating)
        spanned = all(v.ndim > 1 for v in (first, second) if dim in v.dims)
        # A grid of one row is still a grid.
        possible = spanned and left > 1 and (size > 1 or left > 2 or _is_time_name(dim))
        if possible and all(dim not in once(v, [dim]).dims for v in (first, second)):
            repeating.append(dim)
    return repeating


def once(variable: xr.Variable, dims: Iterable[Hashable]) -> xr.Variable:
    """The variable without those of `dims` along which it only repeats itself, gaps aside."""
    for dim in dims:
        if dim not in variable.dims or not variable.size:
            continue
        values, axis = variable.to_numpy(), variable.dims.index(dim)
        known = ~pd.isna(values)
        first = np.take_along_axis(values, known.argmax(axis=axis, keepdims=True), axis)
        if (values[known] == np.broadcast_to(first, values.shape)[known]).all():
            others = [other for other in variable.dims if other != dim]
            variable = xr.Variable(others, first.squeeze(axis), variable.attrs, variable.encoding)
    return variable


def warn_of_mixed_times(
    coords: Variables, spatial: Sequence[Hashable], sizes: dict[Hashable, int]
) -> None:
    """Warn if the values that count as one field were taken at different times."""
    mixed = [dim for dim in spatial if _is_time_name(dim) and sizes[dim] > 1]
    for name, coord in coords.items():
        dated = coord.dtype.kind == "M" or " since " in str(coord.attrs.get("units"))
        declared = coord.attrs.get("standard_name") == "time" or coord.attrs.get("axis") == "T"
        # Any other date on the places alone, such as a station's first day, only describes them.
        of_values = dated and (name in spatial or not set(coord.dims) <= set(spatial))
        is_time = _is_time_name(name) or declared or of_values
        if is_time and set(once(coord, spatial).dims) & set(spatial):
            mixed.append(name)
    if mixed:
        warn(
            f"The time {mixed[0]!r} varies from place to place, or the places move with it, so "
            "values from different times count as one field. For a field at each time, give each "
            "station fixed coordinates and all of them one time axis, or pass a long table: "
            "array.to_dataframe().reset_index(). If this is meant, drop or rename that time."
        )


def _is_time_name(name: Hashable) -> bool:
    return str(name).lower() in ("time", "times", "date", "datetime", "valid_time")
