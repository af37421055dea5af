"""What GDAL needs beyond valid CF, to put NetCDF and Zarr results in the right place."""

import xarray as xr

from .._data.grids import systems
from .._data.grids.coordinates import RADIANS
from .._data.grids.names import find_coordinates


def for_gdal(result: xr.Dataset) -> xr.Dataset:
    """With y and x as the last dimensions, and no attribute that GDAL would misread."""
    axes = {name: v for name, v in result.coords.variables.items() if v.dims == (name,)}
    if (found := find_coordinates(axes)) is None:
        return result
    kind, across, up = found
    result = result.transpose(..., up, across).copy()
    unit = str(result[across].attrs.get("units")).lower()
    if kind == "x" and unit != "m":  # An axis "X" in any other unit is wrapped like a longitude.
        for name in (across, up):
            result[name].attrs.pop("axis", None)
    for mapping in result.coords.variables.values():
        if unit in RADIANS and "perspective_point_height" in mapping.attrs:
            for key in systems.WKT:  # It cannot say radians, and CF's parameters say everything.
                mapping.attrs.pop(key, None)
    return result
