"""Known quantities that have a value at any place: a climatology, a covariate, an error's sd."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._aliases import MapLike
from .._data import Fields, Places, read_places, units
from .._data.fills import without_codes
from .._data.matching import carry, match_places
from .._data.stacking import variables_at
from .._data.values import decode, unmasked
from .._types import Floats
from .surface import Surface, surface_of

_AXES = {"lon": 0, "longitude": 0, "lat": 1, "latitude": 1, "x": 0, "y": 1}


@dataclass(frozen=True)
class Constant:
    value: float

    def __call__(self, places: Places) -> Floats:
        return np.full(len(places), self.value)


@dataclass(frozen=True, eq=False)
class Gridded:
    """Values at some places, interpolated to others."""

    surface: Surface

    def __call__(self, places: Places) -> Floats:
        return self.surface(places.points)


@dataclass(frozen=True)
class Coordinate:
    """A coordinate, such as elevation, that the fields and every `at` carry.

    It is converted to `units`, as a `difference` if it is an sd. If it is `screened`, fill values
    count as missing. Fits saved before that was so keep the numbers that they were fitted with.
    """

    name: str
    units: str | None = None
    difference: bool = False
    screened: bool = True

    def __call__(self, places: Places) -> Floats:
        if self.name.lower() in _AXES:
            values = places.points[:, _AXES[self.name.lower()]]
            return values.copy()
        for one, column in zip(places.terrain, places.points[:, 2:].T, strict=True):
            if one.name == self.name:
                what = f"the terrain {self.name!r}"
                return units.conversion(one.units, self.units, what, self.difference) * column
        if self.name not in places.coords:
            raise ValueError(
                f"The model uses the coordinate {self.name!r}, and these places have only "
                f"{list(places.coords)}. Add it with assign_coords."
            )
        coord, what = places.coords[self.name], f"the coordinate {self.name!r}"
        factor = units.conversion(coord.attrs.get("units"), self.units, what, self.difference)
        numbers = _numbers(coord, what) if self.screened else coord.astype(float)
        return factor * places.align(xr.DataArray(numbers))


@dataclass(frozen=True, eq=False)
class Function:
    """A user's function of (n, 2) points."""

    function: Callable[[Floats], ArrayLike]

    def __call__(self, places: Places) -> Floats:
        values = np.asarray(self.function(places.points[:, :2].copy()), dtype=float)
        if values.shape != (len(places),):
            raise ValueError(
                f"A function of places must return one value for each of the {len(places)} points, "
                f"not the shape {values.shape}."
            )
        return values


@dataclass(frozen=True, eq=False)
class StackedMap:
    """For several variables: the map of each, or a constant for one that has none."""

    parts: tuple[Callable[[Places], Floats | None] | None, ...]
    otherwise: float

    def __call__(self, sites: Places) -> Floats:
        values = np.full(len(sites), self.otherwise)
        for k, rows, places in variables_at(sites):
            if (part := self.parts[k]) is not None and (own := part(places)) is not None:
                values[rows] = own
        return values


Map = Constant | Gridded | Coordinate | Function | StackedMap


def field_map(spec: MapLike, fields: Fields, what: str, difference: bool = False) -> Map:
    """A map in the units of the fields. A `difference`, such as an sd, has no origin."""
    return as_map(spec, fields.places, what, units.stated(fields.attrs.get("units")), difference)


def as_map(
    spec: MapLike, training: Places, what: str, unit: str | None = None, difference: bool = False
) -> Map:
    """From a number, a coordinate's name, a function of points, or an array over places.

    One that states its units is converted to `unit`, if that is given.
    """
    if isinstance(spec, Real):
        if not np.isfinite(float(spec)):
            raise ValueError(f"{what} must be finite, not {spec}.")
        return Constant(float(spec))
    if isinstance(spec, str):
        return Coordinate(spec, unit or coordinate_units(spec, training), difference)
    if isinstance(spec, Surface):
        return Gridded(match_surface(spec, training, what, unit, difference))
    if callable(spec):
        return Function(spec)
    if isinstance(spec, xr.DataArray | xr.Dataset):
        try:
            read_places(spec)
        except ValueError:  # it may lie along just one of the training fields' dimensions
            if not isinstance(spec, xr.DataArray) or not set(spec.dims) <= set(training.dims):
                raise
            spec = in_units(spec, unit, what, difference)
            if not spec.ndim:
                return as_map(float(spec), training, what)
            values = training.align(spec)
        else:
            return Gridded(match_surface(surface_of(spec, what), training, what, unit, difference))
    elif np.shape(spec) == training.index.shape:
        values = training.gather(_numbers(xr.Variable(training.dims, unmasked(spec)), what))
    else:
        raise ValueError(
            f"{what} must be a number, a DataArray, a coordinate's name, a function of (n, 2) "
            f"points or an array of shape {training.index.shape}, not {np.shape(spec)}."
        )
    return Gridded(Surface(training.geometry, training.points[:, :2], values, what))


def coordinate_units(name: str, places: Places) -> str | None:
    if name in places.coords:
        return units.stated(places.coords[name].attrs.get("units"))
    return next((one.units for one in places.terrain if one.name == name), None)


def match_surface(
    surface: Surface, training: Places, what: str, unit: str | None, difference: bool
) -> Surface:
    """A surface that was made from a field, in the model's coordinate system and in `unit`."""
    if (source := surface.source) is None:
        return surface
    factor = units.conversion(source.attrs.get("units"), unit, what, difference)
    places = match_places(training, source.places, what, quiet=True)
    values = factor * carry(surface.values, source.places, places)
    return Surface(training.geometry, places.points, values, what)


def in_units(array: xr.DataArray, unit: object, what: str, difference: bool) -> xr.DataArray:
    """The array's values in `unit`, with NaN for those that are missing."""
    factor = units.conversion(array.attrs.get("units"), unit, what, difference)
    return xr.DataArray(factor * _numbers(array.variable, what), array.coords)


def _numbers(variable: xr.Variable, what: str) -> xr.Variable:
    values = variable.to_numpy()
    values = values.astype(float) if values.dtype.kind in "SUmM" else values
    values, attrs = decode(values, variable.attrs, what, variable.encoding)
    return xr.Variable(variable.dims, without_codes(values, attrs, what).astype(float))


@dataclass(frozen=True, eq=False, init=False)
class Regression:
    """An intercept and a slope on each covariate, for `mean=` or, on the log sd, for `scale=`.

    Parameters
    ----------
    *covariates : str, xarray.DataArray or function
        Each is the name of a coordinate that the fields and every `at` carry ("lat",
        "elevation"), a map such as a land mask, in any coordinate system, or a function of
        (n, 2) points. A coordinate of `at` is converted to the units that it had in training.

    Examples
    --------
    >>> mean = Regression("elevation", lambda points: np.cos(np.radians(points[:, 1])))
    >>> len(mean.covariates)
    2
    """

    covariates: tuple[MapLike, ...]

    def __init__(self, *covariates: MapLike) -> None:
        object.__setattr__(self, "covariates", covariates)


@dataclass(frozen=True, eq=False)
class Design:
    """A regression's columns: 1, then each covariate standardised over the training places."""

    covariates: tuple[Map, ...]
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, regression: Regression, places: Places, seen: np.ndarray) -> "Design":
        maps = tuple(as_map(spec, places, "a covariate") for spec in regression.covariates)
        columns = np.array([column(places)[seen] for column in maps]).reshape(len(maps), seen.sum())
        if (gaps := ~np.isfinite(columns)).any():
            first = int(np.argmax(gaps.any(axis=1)))
            spec, where = regression.covariates[first], places.points[seen, :2][gaps[first]]
            name = repr(spec) if isinstance(spec, str) else f"number {first + 1}"
            raise ValueError(
                f"A covariate is missing at places that have data: {name} is NaN or a fill value "
                f"at {len(where):,}, such as {where[0].tolist()}. Fill it in, or drop those places."
            )
        centre, spread = columns.mean(axis=1), columns.std(axis=1)
        standard = (columns - centre[:, None]) / np.where(spread > 0, spread, 1)[:, None]
        if maps and np.linalg.matrix_rank(standard, tol=1e-8 * np.sqrt(seen.sum())) < len(maps):
            raise ValueError(
                "A covariate is constant, or a combination of the others. Drop it: the regression "
                "already has an intercept."
            )
        return cls(maps, centre, spread)

    def __call__(self, places: Places) -> Floats:
        """(n, 1 + covariates)."""
        scaled = zip(self.covariates, self.centre, self.spread, strict=True)
        return np.column_stack([np.ones(len(places)), *((x(places) - c) / s for x, c, s in scaled)])
