"""Put stations that each have their own times on one axis of time (CF 9.3.2 to 9.3.4).

An incomplete array has times of shape (station, observation). A ragged one lists all the
observations along one dimension, with a count for each station or a station for each observation.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Ints, warn
from .grids.names import find_coordinates
from .limits import require_values
from .values import decoded


@dataclass(frozen=True)
class Series:
    """The names of the dimensions of stations and of observations, and of the variable of times."""

    station: Hashable
    observation: Hashable
    time: Hashable

    def aligned(
        self, dataset: xr.Dataset, name: Hashable, missing: Sequence[float]
    ) -> xr.DataArray:
        """The variable as (time, ..., station), at every time at which there is a value."""
        time = dataset.variables[self.time]
        require_values(dataset[name].size + time.size, f"The variable {name!r}")
        array = decoded(dataset[name].reset_coords(drop=True), missing)
        others = [dim for dim in array.dims if dim not in time.dims]
        inner = [array.sizes[dim] for dim in others]
        values = array.transpose(*time.dims, *others).values.reshape(time.size, -1)
        times, stations = time.values.ravel(), self._stations(dataset, time)

        filled = ~np.isnan(values).all(axis=1) & (stations >= 0)
        undated = _is_missing(times)
        if lost := np.count_nonzero(filled & undated):
            warn(f"{lost:,} values of {name!r} have no time, and are left out.")
        kept = filled & ~undated
        rows, axis = pd.factorize(times[kept], sort=True)
        count = dataset.sizes[self.station]
        cells = _spread(values[kept], rows, stations[kept], (len(axis), count), name)

        dims = (self.time, self.station, *others)
        result = xr.DataArray(cells.reshape(len(axis), count, *inner), dims=dims, name=name)
        result = result.assign_attrs(array.attrs).transpose(self.time, ..., self.station)
        return result.assign_coords(
            {self.time: _time_axis(self.time, axis, time), **self._coordinates(dataset, others)}
        )

    def _stations(self, dataset: xr.Dataset, time: xr.Variable) -> Ints:
        """The station of each observation, or -1 for one that is not yet written."""
        count = dataset.sizes[self.station]
        if self.station in time.dims:
            positions = xr.Variable([self.station], np.arange(count))
            return positions.set_dims(dict(time.sizes)).transpose(*time.dims).values.ravel()
        name = next(n for n, v in dataset.variables.items() if self.observation in _link(v))
        numbers = np.nan_to_num(decoded(dataset[name]).values, nan=-1).astype(np.intp)
        if "sample_dimension" not in dataset[name].attrs:
            if numbers.max(initial=0) >= count:
                raise ValueError(
                    f"The index {name!r} of the ragged array reaches {numbers.max()}, but the "
                    f"{count} stations are numbered from 0. Correct it."
                )
            return numbers
        counts = np.maximum(numbers, 0)
        if (spare := time.size - counts.sum()) < 0 or (
            spare and not _is_missing(time.values[-spare:]).all()
        ):
            raise ValueError(
                f"The counts {name!r} of the ragged array add up to {counts.sum():,}, but there "
                f"are {time.size:,} observations. Select stations or times after reading it."
            )
        return np.repeat([*range(count), -1], [*counts, spare])

    def _coordinates(
        self, dataset: xr.Dataset, others: list[Hashable]
    ) -> dict[Hashable, xr.Variable]:
        """What describes the stations, and the coordinates that do not follow the observations."""
        return {
            name: variable
            for name, variable in dataset.variables.items()
            if not _link(variable)
            and set(variable.dims) <= {self.station, *others}
            and (name in dataset.coords or variable.dims == (self.station,))
        }


def find(dataset: xr.Dataset, name: Hashable) -> Series | None:
    """How a variable's stations have their own times, or None if they do not."""
    dims, found = set(dataset[name].dims), find_coordinates(dataset.coords.variables)
    spatial = {dim for coordinate in (found or ())[1:] for dim in dataset[coordinate].dims}
    times = {n: set(v.dims) for n, v in dataset.variables.items() if n != name and _is_time(n, v)}
    for observation, station in ragged_dims(dataset).items():
        if observation in dims and observation not in spatial:
            along = [n for n, time_dims in times.items() if time_dims == {observation}]
            if spatial != {station} or not along:
                raise ValueError(
                    f"{name!r} is a ragged array, but not of time series at stations. Select one "
                    "level, and arrange it as (time, station)."
                )
            return Series(station, observation, _likeliest(along, dataset))
    if len(spatial) != 1:
        return None
    for observation in dims - spatial:
        own = [n for n, time_dims in times.items() if time_dims == {observation, *spatial}]
        if own and {observation} not in times.values():
            return Series(spatial.pop(), observation, _likeliest(own, dataset))
    return None


def _likeliest(names: list[Hashable], dataset: xr.Dataset) -> Hashable:
    return max(names, key=lambda name: (str(name).lower() == "time", name in dataset.coords))


def ragged_dims(dataset: xr.Dataset) -> dict[Hashable, Hashable]:
    """For each ragged dimension of observations, that of the stations."""
    return {
        observation: station
        for variable in dataset.variables.values()
        for observation, station in _link(variable).items()
        if observation in dataset.dims and station in dataset.dims
    }


def bookkeeping(dataset: xr.Dataset) -> set[Hashable]:
    """The counts, indices and times, which are not fields."""
    variables = dataset.variables.items()
    return {name for name, v in variables if _link(v) or (_is_time(name, v) and v.ndim < 3)}


def _link(variable: xr.Variable) -> dict[Hashable, Hashable]:
    """From observations to stations, if this is a ragged array's count or index."""
    if variable.ndim == 1 and "sample_dimension" in variable.attrs:
        return {variable.attrs["sample_dimension"]: variable.dims[0]}
    if variable.ndim == 1 and "instance_dimension" in variable.attrs:
        return {variable.dims[0]: variable.attrs["instance_dimension"]}
    return {}


def _is_time(name: Hashable, variable: xr.Variable) -> bool:
    declared = variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"
    dates = variable.dtype.kind == "M" or " since " in str(variable.encoding.get("units"))
    return declared or dates or str(name).lower() == "time"


def _is_missing(times: np.ndarray) -> np.ndarray:
    return ~(np.abs(times) < 1e30) if times.dtype.kind == "f" else pd.isna(times)


def _time_axis(name: Hashable, times: np.ndarray, source: xr.Variable) -> xr.Variable:
    """As dates if possible: padding may have kept the file's times from being decoded."""
    encoding = {key: x for key, x in source.encoding.items() if key in ("units", "calendar")}
    axis = xr.Variable([name], times, source.attrs, encoding)
    with suppress(ValueError, OverflowError):
        return xr.decode_cf(xr.Dataset({name: axis}), decode_timedelta=False).variables[name]
    return axis


def _spread(
    values: np.ndarray, rows: Ints, stations: Ints, shape: tuple[int, int], name: Hashable
) -> np.ndarray:
    """From (observations, k) to (times, stations, k)."""
    what = f"The variable {name!r}, at {shape[0]:,} times and {shape[1]:,} stations,"
    require_values(shape[0] * shape[1] * values.shape[1], what)
    cells = np.full((*shape, values.shape[1]), np.nan, values.dtype)
    cells[rows, stations] = values
    if not np.array_equal(cells[rows, stations], values, equal_nan=True):
        raise ValueError(f"A station has two values of {name!r} at one time. Keep one of them.")
    if shape[1] > 2 and 0 < len(rows) < 2 * shape[0]:
        warn(
            f"The stations share few times, so a field of {name!r} has {len(rows) / shape[0]:.1f} "
            "values on average. Average them over common periods, with xarray's resample."
        )
    return cells
