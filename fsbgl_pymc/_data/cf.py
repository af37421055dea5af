"""Label results so that `to_netcdf` writes valid CF, which GDAL places correctly."""

import math
from collections.abc import Hashable
from typing import TypeVar

import xarray as xr

from .grids import systems
from .grids.names import find_coordinates

CONVENTIONS = "CF-1.11"
Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

_MEANINGS = {
    "lon": (
        {"standard_name": "longitude", "units": "degrees_east"},
        {"standard_name": "latitude", "units": "degrees_north"},
    ),
    "rlon": (
        {"standard_name": "grid_longitude", "units": "degrees"},
        {"standard_name": "grid_latitude", "units": "degrees"},
    ),
    "x": (
        {"standard_name": "projection_x_coordinate"},
        {"standard_name": "projection_y_coordinate"},
    ),
}


def as_cf(result: Labelled, *, as_given: bool = False) -> Labelled:
    """A shallow copy whose variables name their grid mapping, and whose axes say what they are.

    The grid mapping is a scalar coordinate, such as `Places.coords` holds. Attributes that are
    already there stay, and no value is loaded. With `as_given`, coordinates that have no grid
    mapping gain no attributes, and so stay identical to the user's.
    """
    result = result.copy(deep=False)
    coords = {name: result[name].variable for name in result.coords}
    for name, coord in coords.items():
        if coord.dims == (name,):  # CF allows no gaps in an axis.
            coord.attrs.pop("_FillValue", None)
            coord.encoding["_FillValue"] = None
    mapping = systems.mapping_name(coords)
    if mapping is not None:
        _describe_mapping(coords, mapping)
    spatial = set() if as_given and mapping is None else _describe_coordinates(coords)
    for array in [result] if isinstance(result, xr.DataArray) else result.data_vars.values():
        if mapping is not None and spatial <= set(array.dims):
            array.encoding.pop("grid_mapping", None)
            array.attrs["grid_mapping"] = str(mapping)
    if isinstance(result, xr.Dataset):
        result.attrs.setdefault("Conventions", CONVENTIONS)
    return result


def _describe_coordinates(coords: systems.Variables) -> set[Hashable]:
    """Complete the attributes of the spatial coordinates, and return their dimensions."""
    if (found := find_coordinates(coords)) is None:
        return set()
    kind, *names = found
    pairs = [(kind, names)]
    if kind != "x":  # True longitudes and latitudes may stand beside the grid's own axes.
        axes = find_coordinates({n: v for n, v in coords.items() if n not in names})
        if axes is not None and axes[0] == systems.kind(coords) != "lon":
            pairs.append((axes[0], [*axes[1:]]))
    for kind, pair in pairs:
        for name, meaning, axis in zip(pair, _MEANINGS[kind], "XY", strict=True):
            coord = coords[name]
            if kind == "x" and "units" not in coord.attrs:
                meaning = meaning | _projected_units(coords)
            coord.attrs = meaning | ({"axis": axis} if coord.dims == (name,) else {}) | coord.attrs
    return {dim for name in names for dim in coords[name].dims}


def _projected_units(coords: systems.Variables) -> dict[str, str]:
    crs = systems.declared_system(coords)
    return {"units": systems.axis_unit(crs)} if crs is not None and crs.is_projected else {}


def _describe_mapping(coords: systems.Variables, name: Hashable) -> None:
    """Spell out in CF's terms a system that is only given as text, and make it fit the axes."""
    mapping = coords[name]
    # GDAL trusts this attribute over the axes, and selecting or resampling leaves it stale.
    if (found := find_coordinates(coords)) and coords[found[1]].ndim < 2:
        mapping.attrs.pop("GeoTransform", None)
    if (crs := systems.declared_system(coords)) is None:
        return
    if "grid_mapping_name" not in mapping.attrs:
        mapping.attrs = crs.to_cf() | mapping.attrs
    # GDAL reads the axes in the unit of the WKT, and with no WKT, a false origin in metres.
    metres, native = systems.metres_per_axis_unit(coords), crs.axis_info[0].unit_conversion_factor
    if crs.is_projected and metres and not math.isclose(metres, native, rel_tol=1e-5):
        text = systems.with_axis_unit(crs, metres).to_wkt()
        mapping.attrs |= {key: text for key in systems.WKT if key in mapping.attrs}
        mapping.attrs["crs_wkt"] = text
