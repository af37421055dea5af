"""Turn whatever a user passes into Places or Fields."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._aliases import FieldsLike, PlacesLike
from .._types import warn
from .arrays import as_fields
from .datasets import pick_variable
from .dates import index_of
from .fields import UNIT_ATTRIBUTE, Fields
from .fills import check_values
from .grids import coordinates, layout, systems
from .grids.names import find_coordinates, no_coordinates, role_by_name
from .limits import require_places, require_values
from .places import Places, Replicates, arrange
from .stamps import warn_of_split_fields
from .tables.stations import points_dataset
from .values import decode, unmasked

_TIME_ENCODING = ("units", "calendar", "dtype")
_STORAGE = ("dtype", "scale_factor", "add_offset", "_Unsigned", "_FillValue")


def read_places(obj: PlacesLike | Places | Fields, unit: str | None = None) -> Places:
    """The locations of anything that has spatial coordinates. Its values are never loaded.

    `obj` is a DataArray, a Dataset, a DataFrame or a mapping with one entry a point, Places or
    Fields. On the sphere, `unit` is that of distances: "degrees" (the default) or "km".
    """
    if isinstance(obj, Fields):
        obj = obj.places
    if isinstance(obj, Places):
        return _in_unit(obj, unit)
    if isinstance(obj, xr.DataArray | xr.Dataset):
        return _locate(obj, unit or obj.attrs.get(UNIT_ATTRIBUTE))
    if isinstance(obj, pd.DataFrame):
        return _locate(points_dataset(obj), unit)
    if isinstance(obj, Mapping):
        return _locate(_listed_points(obj), unit)
    raise TypeError(
        f"A {type(obj).__name__} has no spatial coordinates. Give a DataArray, a DataFrame, "
        '{"lon": ..., "lat": ...} or {"x": ..., "y": ...}; read a file with open_places.'
    )


def read_fields(
    obj: FieldsLike | Fields, unit: str | None = None, what: str = "the fields"
) -> Fields:
    """Checked fields from a DataArray, a Dataset of one variable, a station table or Fields."""
    if isinstance(obj, Fields):
        places = _in_unit(obj.places, unit)
        return obj if places is obj.places else replace(obj, places=places)
    if isinstance(obj, pd.DataFrame):
        obj = as_fields(obj)
    elif isinstance(obj, xr.Dataset):
        obj = pick_variable(obj)
    elif not isinstance(obj, xr.DataArray):
        raise TypeError(
            f"Fields must be an xarray.DataArray or a station table, not a {type(obj).__name__}. "
            "Wrap an array with as_fields(values, lon=..., lat=...); read a file with open_fields."
        )
    require_values(obj.size, "The array of fields")
    places = read_places(obj, unit)
    replicates = read_replicates(obj, places)
    stored = obj.variable.transpose(*replicates.dims, *places.dims).values
    cells, attrs = decode(stored, obj.attrs, "The fields", obj.encoding)
    attrs.pop(UNIT_ATTRIBUTE, None)
    cells = cells.reshape(replicates.count, *places.index.shape)
    check_values(cells, attrs, obj.encoding, what)
    values = places.gather(cells)
    _check_gathering(cells, values, places)
    times = replicates.coords.get(replicates.dims[0]) if len(replicates.dims) == 1 else None
    if obj.ndim == 2 and times is not None and times.dtype.kind == "M":
        warn_of_split_fields(times.values, values)
    return Fields(values, places, replicates, obj.name, attrs)


def _listed_points(columns: Mapping[str, ArrayLike] | Mapping[Hashable, ArrayLike]) -> xr.Dataset:
    arrays = {name: np.atleast_1d(unmasked(column)) for name, column in columns.items()}
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(
            f"A list of points needs 1-D coordinates of one length, not the shapes {shapes}. "
            'For a grid, give xarray.Dataset(coords={"lat": ..., "lon": ...}).'
        )
    return xr.Dataset(coords={name: ("location", array) for name, array in arrays.items()})


def _in_unit(places: Places, unit: str | None) -> Places:
    if unit in (None, places.geometry.unit):
        return places
    if places.geometry.sphere:
        return replace(places, geometry=coordinates.sphere(unit))
    return replace(places, geometry=coordinates.plane(places.geometry.unit, unit))


def _locate(obj: xr.DataArray | xr.Dataset, unit: str | None) -> Places:
    variables = dict(obj.coords.variables)
    if isinstance(obj, xr.Dataset):
        variables = dict(obj.variables)
    mapping = systems.own_mapping(obj, variables)
    variables = {n: v for n, v in variables.items() if not systems.is_grid_mapping(v)} | {**mapping}
    if (found := find_coordinates(variables)) is None:
        raise no_coordinates(variables)
    kind, *names = found
    if role_by_name(names[0]) == "x" and mapping and unit not in (None, "degrees", "km"):
        kind = "x"  # A unit of the plane says that a raster's degrees are meant as one.
    for name in names:
        require_places(variables[name].size)
    repeating = layout.repeating_dims(*(variables[name] for name in names))
    pair = [layout.once(variables[name], repeating) for name in names]
    variables |= dict(zip(names, pair, strict=True))
    dims = tuple(dim for dim in _dim_order(obj) if any(dim in v.dims for v in pair))
    sizes = {dim: obj.sizes[dim] for dim in dims}
    require_places(math.prod(sizes.values()))

    angle = kind != "x"
    first, second = (
        coordinates.numbers(name, variables[name], angle, longitude).set_dims(sizes).values.ravel()
        for name, longitude in zip(names, (angle, False), strict=True)
    )
    known = ~np.isnan(first) & ~np.isnan(second)
    if not known.any():
        raise ValueError("There are no data: no location has coordinates. Check the selection.")
    first, second = first[known], second[known]
    if kind == "x":
        geometry = coordinates.plane(*(v.attrs.get("units") for v in pair), unit)
    else:
        geometry = coordinates.sphere(unit)
        if kind == "rlon":
            first, second = coordinates.unrotate(first, second, variables)
        second = np.where(np.abs(np.abs(second) - 90) < 1e-9, np.copysign(90, second), second)
        coordinates.check_angles(first, second)

    index = np.full(len(known), -1, dtype=np.intp)
    grid = sum(size > 1 for size in sizes.values()) > 1
    points, index[known] = arrange(geometry, first, second, grid)
    stacked = _stacked(obj, dims)
    coords = {}
    for name, variable in variables.items():
        if name in obj.coords and name not in stacked and set(variable.dims) & set(dims):
            variable = layout.once(variable, repeating)
        elif name not in names and name not in mapping:
            continue
        if set(variable.dims) <= set(dims):
            coords[name] = _loaded(variable)
    return Places(geometry, points, index.reshape(tuple(sizes.values())), dims, coords, stacked)


def _dim_order(obj: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """The order of dimensions, which in a Dataset is that of its largest variable."""
    if isinstance(obj, xr.DataArray):
        return list(obj.dims)
    largest = max(obj.variables.values(), key=lambda variable: variable.size)
    return list(dict.fromkeys([*(largest.dims if largest.ndim > 1 else ()), *obj.sizes]))


def _stacked(
    obj: xr.DataArray | xr.Dataset, dims: tuple[Hashable, ...]
) -> dict[Hashable, list[Hashable]]:
    indexes = {dim: obj.indexes.get(dim) for dim in dims}
    return {dim: list(i.names) for dim, i in indexes.items() if isinstance(i, pd.MultiIndex)}


def _loaded(variable: xr.Variable) -> xr.Variable:
    """A copy in memory, which no longer refers to the cell bounds that are left behind.

    It keeps the encoding of a time, and how numbers were stored if their meaning depends on it.
    """
    attrs = {key: x for key, x in variable.attrs.items() if key not in ("bounds", "climatology")}
    kept: tuple[str, ...] = ()
    if "units" in variable.encoding or "calendar" in variable.encoding:
        kept = _TIME_ENCODING
    elif variable.dtype.kind in "fiu" and not isinstance(variable, xr.IndexVariable):
        kept = (*_STORAGE, *(() if "_FillValue" in variable.encoding else ("missing_value",)))
    encoding = {key: value for key, value in variable.encoding.items() if key in kept}
    if "dtype" in encoding:
        encoding["dtype"] = np.dtype(encoding["dtype"]).name
    zoned = isinstance(variable.dtype, pd.DatetimeTZDtype)
    values = index_of(variable).values if zoned else variable.to_numpy().copy()
    return xr.Variable(variable.dims, values, attrs, encoding)


def read_replicates(array: xr.DataArray, places: Places) -> Replicates:
    """The dimensions of an array that are not those of its places. No value is loaded."""
    dims = tuple(dim for dim in array.dims if dim not in places.dims)
    stacked = _stacked(array, dims)
    layout.warn_of_mixed_times(array.coords.variables, places.dims, dict(array.sizes))
    coords = {}
    for name, variable in array.coords.variables.items():
        if name in places.coords or name in stacked or systems.is_grid_mapping(variable):
            continue
        if variable.dtype.kind == "M" or name == "time":  # It may be written again at each place.
            variable = layout.once(variable, places.dims)
        if set(variable.dims) <= set(dims):
            coords[name] = _loaded(variable)
    return Replicates(dims, tuple(array.sizes[dim] for dim in dims), coords, array.dims, stacked)


def _check_gathering(cells: np.ndarray, values: np.ndarray, places: Places) -> None:
    """Warn of data that were dropped for want of coordinates, or averaged though they differ."""
    if lost := np.count_nonzero(~np.isnan(cells[:, places.index < 0]).all(axis=0)):
        if np.isnan(values).all():
            raise ValueError("The fields hold no data at any location that has coordinates.")
        warn(f"{lost:,} locations have data but no coordinates, and are left out.")
    difference = places.disagreement(cells)
    if difference > 0 and difference > 0.01 * (np.nanmax(values) - np.nanmin(values)):
        warn(
            "Cells that are one place (a pole, or a longitude given twice) disagree by up to "
            f"{difference:.3g}. Their mean is used; drop the wrong ones to avoid that."
        )
