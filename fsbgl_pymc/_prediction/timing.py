"""When the given fields lie, and for which times a result is wanted."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from .._aliases import FieldsLike
from .._data import Fields, Replicates, read_fields
from .._data.datasets import pick_variable
from .._data.dates import index_of, is_dated
from .._data.dating import relabelled, with_bounds_of
from .._data.selection import Selection
from .._data.times import Clock, Steps, labels
from .._model.process import Timing
from .._types import Floats, Ints

_SAME_TIME = 1e-6
"""In steps."""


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
        return take_replicates(self.replicates, {self.replicates.dims[self.axis]: self.asked})[0]


def take_replicates(old: Replicates, positions: Mapping[Hashable, Ints]) -> tuple[Replicates, Ints]:
    """Those at some positions along their dimensions, and the row that each had."""
    rows = xr.Variable(old.dims, np.arange(old.count).reshape(old.shape)).isel(positions)
    taken = {name: x.isel(positions, missing_dims="ignore") for name, x in old.coords.items()}
    return replace(old, shape=rows.shape, coords=taken), rows.values.ravel()


def timing_of(keys: Ints, axis: int, times: Floats, asked: Ints) -> Timing:
    """For replicates laid out as their `keys` are."""
    rows = np.arange(keys.size).reshape(keys.shape)
    return Timing(Steps.of(times, keys.shape, axis), rows.take(asked, axis).ravel(), keys.ravel())


def lists_times(at: object) -> bool:
    """Whether it is a mapping of points, which may also have a list of times."""
    return isinstance(at, Mapping) and not isinstance(at, xr.Dataset)


def times_in(source: object, dim: str, like: pd.Index | None, scalar: bool) -> pd.Index | None:
    """The times that `at` or `truth` has. A scalar is often what a slice left behind.

    Text is read in the calendar of `like`.
    """
    source = source.source if isinstance(source, Selection) else source
    if isinstance(source, xr.DataArray | xr.Dataset):
        if dim in source.dims or (scalar and dim in source.coords):
            if isinstance(source, xr.Dataset):
                source = with_bounds_of(source[dim], source) if dim in source.coords else source
            return labels(dim, source.coords.variables)
    elif isinstance(source, Mapping) and dim in source:
        values = pd.Index(np.atleast_1d(source[dim]))
        if not len(values):
            raise ValueError(f"`at` lists no times under {dim!r}. Add some, or leave that out.")
        if isinstance(values[0], str):
            values = _parsed(values, like)
        return index_of(xr.Variable(dim, values))
    return None


def _parsed(texts: pd.Index, like: pd.Index | None) -> pd.Index:
    calendar = like.calendar if isinstance(like, xr.CFTimeIndex) else None
    try:
        if calendar is None:
            return pd.to_datetime(texts, format="mixed")
        each = (xr.date_range(x, periods=1, calendar=calendar, use_cftime=True) for x in texts)
        return xr.CFTimeIndex([dates[0] for dates in each])
    except ValueError as error:
        raise ValueError(
            f"A time in `at` is no date of the {calendar or 'standard'} calendar ({error}). Write "
            "it as in '2022-07-01' or '2022-07-01T12:00'."
        ) from None


def clock_for(dim: str, asked: pd.Index) -> Clock:
    """One that only finds the times that are asked for, among fields that are independent."""
    durations = isinstance(asked, pd.TimedeltaIndex)
    return Clock(dim, "dates" if is_dated(asked) else "durations" if durations else "numbers", 1.0)


def require_answered(clock: Clock, replicates: Replicates, asked: pd.Index) -> None:
    own = labels(clock.dim, replicates.coords)
    if own is None or len(own) != len(asked) or len(absent(clock, own, asked, "the fields")):
        raise ValueError(
            f"`at` lists times, such as {asked[0]}, that the predictors lack, or the fields have "
            f"no labelled dimension {clock.dim!r} to place them on. Supply those, or leave "
            f"{clock.dim!r} out of `at`."
        )


def without_times(source: object, dim: str) -> object:
    """The places of `at`. A mapping loses the entry that lists times and not points."""
    if isinstance(source, Selection):
        return source.places
    if isinstance(source, Mapping) and lists_times(source):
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
