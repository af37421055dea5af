"""Known quantities that have a value at any place: a climatology, a covariate, an error's sd."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from .._aliases import MapLike
from .._data import Fields, Places, read_places, require_same_geometry
from .._types import Floats
from .surface import Surface, interpolator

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
    """A coordinate, such as elevation, that the fields and every `at` carry."""

    name: str

    def __call__(self, places: Places) -> Floats:
        if self.name.lower() in _AXES:
            values = places.points[:, _AXES[self.name.lower()]]
            return values.copy()
        if self.name not in places.coords:
            raise ValueError(
                f"The model uses the coordinate {self.name!r}, and these places have only "
                f"{list(places.coords)}. Add it with assign_coords."
            )
        return places.align(xr.DataArray(places.coords[self.name].astype(float)))


@dataclass(frozen=True, eq=False)
class Function:
    """A user's function of (n, 2) points."""

    function: Callable[[Floats], Any]

    def __call__(self, places: Places) -> Floats:
        values = np.asarray(self.function(places.points.copy()), dtype=float)
        if values.shape != (len(places),):
            raise ValueError(
                f"A function of places must return one value for each of the {len(places)} points, "
                f"not the shape {values.shape}."
            )
        return values


Map = Constant | Gridded | Coordinate | Function


def as_map(spec: Any, training: Places, what: str) -> Map:
    """From a number, a coordinate's name, a function of points, or an array over places."""
    if isinstance(spec, Real):
        if not np.isfinite(float(spec)):
            raise ValueError(f"{what} must be finite, not {spec}.")
        return Constant(float(spec))
    if isinstance(spec, str):
        return Coordinate(spec)
    if isinstance(spec, Surface):
        return Gridded(spec)
    if callable(spec):
        return Function(spec)
    if isinstance(spec, xr.DataArray | xr.Dataset):
        try:
            places = read_places(spec)
        except ValueError:  # it may lie along just one of the training fields' dimensions
            if not isinstance(spec, xr.DataArray) or not set(spec.dims) <= set(training.dims):
                raise
            if not spec.ndim:
                return as_map(float(spec), training, what)
            values = training.align(spec.astype(float))
        else:
            require_same_geometry(training.geometry, places, what)
            known = interpolator(spec.astype(float))
            return Gridded(Surface(training.geometry, known.points, known.values, what))
    elif np.shape(spec) == training.index.shape:
        values = training.gather(np.asarray(spec, dtype=float))
    else:
        raise ValueError(
            f"{what} must be a number, a DataArray, a coordinate's name, a function of (n, 2) "
            f"points or an array of shape {training.index.shape}, not {np.shape(spec)}."
        )
    return Gridded(Surface(training.geometry, training.points, values, what))


def field_map(spec: MapLike, fields: Fields, what: str, difference: bool = False) -> Map:
    """A map in the units of the fields. A `difference`, such as an sd, has no origin."""
    return as_map(spec, fields.places, what)


@dataclass(frozen=True, eq=False, init=False)
class Regression:
    """An intercept and a slope on each covariate, for `mean=` or, on the log sd, for `scale=`.

    A covariate is the name of a coordinate that the fields and every `at` carry ("lat",
    "elevation"), a DataArray such as a land mask, or a function of (n, 2) points.

    Examples
    --------
    >>> mean = Regression("elevation", lambda points: np.cos(np.radians(points[:, 1])))
    """

    covariates: tuple[Any, ...]

    def __init__(self, *covariates: Any) -> None:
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
        if not np.isfinite(columns).all():
            raise ValueError("A covariate is missing at places that have data. Fill it in.")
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
