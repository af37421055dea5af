"""When a field holds. Pairing, seasons, autoregression and output all ask here.

The user's coordinates are never changed. A forecast holds at its valid time, and a mean over the
period in its CF bounds. A DataArray cannot carry those bounds, so they travel with it as the two
coordinates in `PERIOD`.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from .._types import warn
from .dates import days, decoded_counts, index_of, is_dated
from .units import factor

Coordinates = Mapping[Hashable, xr.Variable]

PERIOD = ("period_start", "period_end")
DATING = (*PERIOD, "valid_time", "step")
"""The coordinates that qualify a stamp."""
_START, _POSITION = "forecast_reference_time", "stamp_position"


@dataclass(frozen=True, eq=False)
class Dating:
    """The labels of some replicates, with valid times for forecasts; and any periods they have."""

    stamps: pd.Index
    start: pd.Index | None = None
    end: pd.Index | None = None

    @classmethod
    def of(cls, coords: Coordinates, name: Hashable, sizes: Mapping[Hashable, int]) -> "Dating":
        """By the coordinate `name`, for each replicate along the dimensions in `sizes`."""
        usable = {key: x for key, x in coords.items() if set(x.dims) <= set(sizes)}
        if not is_dated(stamps := _flat(coords[name], name, sizes)):
            return cls(stamps)
        stamps = _valid_times(stamps, name, usable, sizes)
        if all(key in usable and not usable[key].isnull().any() for key in PERIOD):
            start, end = (_flat(usable[key], key, sizes) for key in PERIOD)
            # Stamps that were moved after reading, as to lag a predictor, leave their periods.
            then = usable[PERIOD[0]].attrs.get(_POSITION, np.nan)
            if is_dated(start) and abs(_position(stamps, start, end) - then) < 0.25:
                return cls(stamps, start, end)
        return cls(stamps)

    @property
    def times(self) -> pd.Index:
        """The stamps, except that one at the end of its period gives way to the start."""
        if self.start is None or self.end is None:
            return self.stamps
        late = days(self.stamps) >= days(self.end)
        return type(self.stamps)(np.where(late, self.start, self.stamps), name=self.stamps.name)

    @property
    def middles(self) -> pd.Index:
        if self.start is None or self.end is None:
            return self.stamps
        return self.start + pd.to_timedelta(self.end.values - self.start.values) / 2


def _flat(coord: xr.Variable, name: Hashable, sizes: Mapping[Hashable, int]) -> pd.Index:
    index = decoded_counts(index_of(coord, name), coord.attrs)
    positions = xr.Variable(coord.dims, np.arange(coord.size).reshape(coord.shape))
    return index[positions.set_dims(dict(sizes)).values.ravel()]


def _position(stamps: pd.Index, start: pd.Index, end: pd.Index) -> float:
    """Where the stamps lie in their periods, from 0 to 1. NaN if those have no length."""
    lengths = days(end) - days(start)
    shares = (days(stamps) - days(start))[lengths > 0] / lengths[lengths > 0]
    return float(np.median(shares)) if len(shares) else np.nan


def _valid_times(
    stamps: pd.Index, name: Hashable, coords: Coordinates, sizes: Mapping[Hashable, int]
) -> pd.Index:
    """The start plus the lead, or else `valid_time`, unless the stamps have since been changed."""
    valid = _flat(coords["valid_time"], "valid_time", sizes) if "valid_time" in coords else None
    if valid is None or not is_dated(valid):
        valid = None
    elif valid.equals(stamps):
        return stamps
    for key, lead in coords.items():
        if lead.attrs.get("standard_name") == "forecast_period" or key == "step":
            leads = _flat(lead, key, sizes)
            if leads.dtype.kind in "iuf" and (seconds := factor(str(lead.attrs.get("units")), "s")):
                leads = pd.to_timedelta(np.asarray(leads, float) * seconds, unit="s")
            if leads.dtype.kind == "m":
                is_start = _START in (name, coords[name].attrs.get("standard_name"))
                agrees = valid is not None and (valid == stamps + leads).all()
                return stamps + leads if is_start or agrees else stamps
    return stamps if valid is None else valid


def dated_names(coords: Coordinates) -> list[Hashable]:
    """The coordinates that could date the replicates. A valid time stands for its start."""
    names = [n for n, x in coords.items() if n not in PERIOD and is_dated(_flat(x, n, x.sizes))]
    return ["valid_time"] if "valid_time" in names else names


def along(dim: Hashable, coords: Coordinates) -> Dating | None:
    """By the coordinate of a dimension, or else by the only dates that lie along it."""
    own = {name: x for name, x in coords.items() if x.dims == (dim,)}
    names = [dim] if dim in coords and coords[dim].ndim <= 1 else dated_names(own)
    return Dating.of(coords, names[0], coords[names[0]].sizes) if len(names) == 1 else None


def relabelled(array: xr.DataArray, dim: Hashable) -> xr.DataArray:
    """With the times at which the fields hold as the coordinate `dim`, and no `DATING` ones."""
    found = along(dim, array.coords.variables)
    if found is None or not is_dated(found.times):
        return array
    if dim in array.coords and found.times.equals(index_of(array[dim].variable)):
        return array.drop_vars(set(DATING) - set(array.dims), errors="ignore")
    array = array.drop_vars({dim, *DATING} - (set(array.dims) - {dim}), errors="ignore")
    times = found.times.values
    return array.assign_coords({dim: (dim, times) if dim in array.dims else times[0]})


def stamped_as(array: xr.DataArray, training: Coordinates) -> xr.DataArray:
    """Forecasts under their valid times, unless the training fields went by their starts too."""
    if "time" not in array.coords or _is_forecast(training):
        return array
    if not _is_forecast(array.coords.variables):
        return array
    periods = {key: array[key].variable for key in PERIOD if key in array.coords}
    return relabelled(array.drop_vars(periods), "time").assign_coords(periods)


def _is_forecast(coords: Coordinates) -> bool:
    found = along("time", coords) if "time" in coords else None
    return found is not None and not found.stamps.equals(
        _flat(coords["time"], "time", coords["time"].sizes)
    )


def asked_times(
    asked: pd.Index | None, at: object, dim: str, training: Coordinates
) -> pd.Index | None:
    """The times of `at`. Bare numbers are read in the units of the training times."""
    if asked is None or dim not in training:
        return asked
    ours = Dating.of(training, dim, training[dim].sizes)
    if isinstance(at, xr.DataArray | xr.Dataset) and not ours.times.equals(ours.stamps):
        stamp = at[dim].variable
        if bounds_name(stamp) and PERIOD[0] not in at.coords and asked.equals(index_of(stamp)):
            warn(
                "The training times lie at the end of their bounds. Those asked for name bounds "
                "that they do not carry, and are taken as they stand. Pass their whole Dataset."
            )
    return decoded_counts(asked, training[dim].attrs)


def with_period(
    array: xr.DataArray, start: xr.Variable, end: xr.Variable, at: Hashable
) -> xr.DataArray:
    """With the periods that the coordinate `at` stamps, if they are dates and have a length."""
    stamp = array[at].variable
    meaning = {key: stamp.attrs[key] for key in ("units", "calendar") if key in stamp.attrs}
    encoding = {key: stamp.encoding[key] for key in ("units", "calendar") if key in stamp.encoding}
    ends = [xr.Variable(x.dims, x.values, meaning, encoding) for x in (start, end)]
    if any(x.isnull().any() for x in (stamp, *ends)):
        return array
    indexes = [_flat(x, at, stamp.sizes) for x in (stamp, *ends)]
    if not all(map(is_dated, indexes)) or np.isnan(position := _position(*indexes)):
        return array
    ends[0].attrs[_POSITION] = position
    return array.assign_coords(dict(zip(PERIOD, ends, strict=True)))


def bounds_name(coord: xr.Variable) -> str | None:
    return coord.attrs.get("bounds") or coord.encoding.get("bounds")


def with_bounds_of(array: xr.DataArray, dataset: xr.Dataset) -> xr.DataArray:
    """A Dataset's variable or time, with the bounds that it would leave behind."""
    for name, coord in array.coords.variables.items():
        bounds = dataset.variables.get(bounds_name(coord))
        is_time = coord.dtype.kind in "MO" or " since " in str(coord.attrs.get("units"))
        is_time &= coord.attrs.get("standard_name") != _START
        if is_time and bounds is not None and bounds.shape == (*coord.shape, 2):
            array = with_period(array, bounds[..., 0], bounds[..., 1], name)
    return array


def with_cf_bounds(result: xr.Dataset) -> xr.Dataset:
    """With the periods as CF writes them."""
    if not all(key in result.coords for key in PERIOD):
        return result
    coords = result.coords.variables
    start, end = (coords[key] for key in PERIOD)
    for name in dated_names({key: x for key, x in coords.items() if x.dims == start.dims}):
        if Dating.of(coords, name, start.sizes).start is not None:
            result[name].attrs["bounds"] = bounds = f"{name}_bnds"
            if start.dtype.kind not in "iuf":  # The time and its bounds must be written alike.
                result[name].encoding.setdefault("units", "seconds since 1970-01-01")
            values = np.stack([start.values, end.values], axis=-1)
            return result.assign_coords({bounds: ((*start.dims, "bnds"), values)})
    return result
