"""When the given fields lie, and for which times a result is wanted."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._aliases import FieldsLike
from .._data import Fields, Replicates, read_fields
from .._data.datasets import pick_variable
from .._data.dates import index_of
from .._data.dating import relabelled, with_bounds_of
from .._data.times import Clock, Steps, labels
from .._types import Floats, Ints

_SAME_TIME = 1e-6
"""In steps."""


@dataclass(frozen=True, eq=False)
class Timing:
    """For N given fields that form series."""

    steps: Steps
    wanted: Ints
    """The rows for which results are wanted."""
    keys: Ints
    """A seed for each of the N, which chunks do not change."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times along one axis of some replicates, in steps, and the positions asked for."""

    replicates: Replicates
    axis: int
    times: Floats
    asked: Ints

    @classmethod
    def of(
        cls, clock: Clock, replicates: Replicates, asked: pd.Index | None, what: str
    ) -> "Timeline | None":
        """None if the replicates lack the clock's dimension. Labels that they lack ask nothing."""
        if clock.dim not in replicates.dims:
            return None
        axis, own = replicates.dims.index(clock.dim), labels(clock.dim, replicates.coords)
        every = np.arange(replicates.shape[axis])
        times = every.astype(float) if own is None else clock.times(own, what)
        if own is None or asked is None:
            return cls(replicates, axis, times, every)
        found = _positions(times, clock.times(asked, "`at`"))
        return cls(replicates, axis, times, found if found.min() >= 0 else every)

    def timing(self) -> Timing:
        rows = np.arange(self.replicates.count).reshape(self.replicates.shape)
        return timing_of(rows, self.axis, self.times, self.asked)

    @property
    def result(self) -> Replicates:
        """Those that are asked for."""
        old, dim = self.replicates, self.replicates.dims[self.axis]
        shape = (*old.shape[: self.axis], len(self.asked), *old.shape[self.axis + 1 :])
        taken = {k: x.isel({dim: self.asked}, missing_dims="ignore") for k, x in old.coords.items()}
        return replace(old, shape=shape, coords=taken)


def timing_of(keys: Ints, axis: int, times: Floats, asked: Ints) -> Timing:
    """For replicates laid out as their `keys` are."""
    rows = np.arange(keys.size).reshape(keys.shape)
    return Timing(Steps.of(times, keys.shape, axis), rows.take(asked, axis).ravel(), keys.ravel())


def times_in(source: object, dim: str, scalar: bool = False) -> pd.Index | None:
    """The times that `at` or `truth` has. A scalar is often what a slice left behind."""
    if isinstance(source, xr.DataArray | xr.Dataset):
        if dim in source.dims or (scalar and dim in source.coords):
            if isinstance(source, xr.Dataset):
                source = with_bounds_of(source[dim], source) if dim in source.coords else source
            return labels(dim, source.coords.variables)
    elif isinstance(source, Mapping) and dim in source:
        values = pd.Index(np.atleast_1d(source[dim]))
        values = pd.to_datetime(values) if isinstance(values[0], str) else values
        return index_of(xr.Variable(dim, values))
    return None


def without_times(source: object, dim: str) -> object:
    """A mapping of points, less the entry that lists times and not points."""
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        return {name: values for name, values in source.items() if name != dim}
    return source


def as_array(source: FieldsLike) -> xr.DataArray:
    if isinstance(source, xr.Dataset):
        return pick_variable(source)
    return source if isinstance(source, xr.DataArray) else read_fields(source).to_xarray()


def absent(clock: Clock, own: pd.Index | None, asked: pd.Index, what: str) -> pd.Index:
    """The times asked for that are not among the `own` ones, which must have labels to lack any."""
    if own is None:
        return asked[:0]
    times, wanted = clock.times(own, what), clock.times(asked, "`at`")
    calendars = [getattr(index, "calendar", "NumPy's") for index in (own, asked)]
    if calendars[0] != calendars[1]:
        raise ValueError(
            f"The calendar of {what} is {calendars[0]}, and that of the times asked for is "
            f"{calendars[1]}. Give both one, with xarray's convert_calendar."
        )
    return asked[_positions(times, wanted) < 0]


def padded(array: xr.DataArray, dim: str, more: pd.Index) -> xr.DataArray:
    """With empty fields at some more times."""
    array = relabelled(array, dim)
    own = labels(dim, array.coords.variables)
    assert own is not None
    array = array if dim in array.dims else array.expand_dims(dim)
    attrs = array[dim].attrs
    longer = array.assign_coords({dim: own.rename(dim)}).reindex(
        {dim: own.append(more).rename(dim)}
    )
    longer[dim].attrs, longer.encoding = attrs, array.encoding
    return longer


def extended(fields: Fields, dim: str, more: pd.Index) -> Fields:
    """The same for fields that have been read, which keep their places."""
    old = fields.replicates
    rows = xr.DataArray(np.arange(old.count).reshape(old.shape), old.coords, old.dims)
    rows = padded(rows, dim, more).fillna(-1).astype(int)
    values = np.vstack([fields.values, np.full(len(fields.places), np.nan)])[rows.values.ravel()]
    coords = {name: x.to_base_variable() for name, x in rows.coords.variables.items()}
    return replace(fields, values=values, replicates=replace(old, shape=rows.shape, coords=coords))


def _positions(times: Floats, wanted: Floats) -> Ints:
    order = np.argsort(times)
    found = order[np.searchsorted(times[order], wanted - _SAME_TIME).clip(max=len(times) - 1)]
    return np.where(np.abs(times[found] - wanted) <= _SAME_TIME, found, -1)
