"""Write results as GeoTIFF, with a band for each variable and field."""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._data import units
from .._data.grids import systems
from .._data.grids.coordinates import RADIANS
from .._data.grids.names import find_coordinates
from .._data.grids.rounding import widen
from .._data.times import labels
from .._types import Floats, Ints

if TYPE_CHECKING:
    from pyproj import CRS
    from rasterio import Affine

_MOST_BANDS = 65_535
_TOLERANCE = 0.01
"""How far a centre may lie from its place in the raster, in cells."""
_REMEDY = "Add `resolution`, or write a .nc file"


@dataclass(frozen=True)
class Raster:
    """A regular grid: the positions along the dimensions of its rows and columns, and its place."""

    order: Mapping[Hashable, Ints]
    transform: "Affine"
    crs: "CRS | None"


def as_raster(coords: systems.Variables) -> Raster:
    """The raster that has these coordinates as its centres. It is an error if there is none."""
    axes = {name: v for name, v in coords.items() if v.ndim <= 1}
    crs = systems.declared_system(coords)
    found = find_coordinates(coords)
    if crs is not None and crs.is_projected:  # Its own axes, not the longitudes beside them.
        found = find_coordinates(axes) or found
    if found is None or len({dim for name in found[1:] for dim in coords[name].dims}) != 2:
        raise ValueError(f"A GeoTIFF holds a grid, and these places are points. {_REMEDY}.")
    kind, across, up = found[0], coords[found[1]], coords[found[2]]
    x, y = (widen(v.values, False).astype(np.float64) for v in (across, up))
    if kind == "lon":
        crs = systems.geographic(crs)
    if crs is not None:
        factor = _to_system(across, crs)
        x, y = x * factor, y * factor

    if across.ndim == up.ndim == 1:
        x = _without_seam(x) if crs is not None and crs.is_geographic else x
        columns, rows = np.argsort(x), np.argsort(-y)
        order = {up.dims[0]: rows, across.dims[0]: columns}
        x, y = np.meshgrid(x[columns], y[rows], copy=False)
    else:
        sizes = {**up.sizes, **across.sizes}
        order = {dim: np.arange(size) for dim, size in sizes.items()}
        x, y = (xr.Variable(v.dims, z).set_dims(sizes).values for v, z in ((across, x), (up, y)))
    raster = Raster(order, _transform(x, y), crs)
    _require_storable(raster)
    return raster


def _to_system(axis: xr.Variable, crs: "CRS") -> float:
    """The factor from an axis's unit to its system's."""
    unit, native = units.stated(axis.attrs.get("units")), crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic:
        return math.degrees(1) if str(unit).lower() in RADIANS else 1.0
    if unit in (None, "1"):
        return 1.0
    if metres := units.factor(unit, "m"):
        return metres / native
    # A geostationary scan angle times the satellite's height is the projected coordinate.
    height, radians = crs.to_cf().get("perspective_point_height"), units.factor(unit, "rad")
    if not (height and radians):
        raise ValueError(f"x and y are in {unit!r}, which is no length. Write a .nc file.")
    return float(radians * height / native)


def _without_seam(lon: Floats) -> Floats:
    """Longitudes in -180..180, as maps have them, unless that would cut the grid in two."""
    for choice in (np.where(lon >= 180, lon - 360, lon), lon, lon % 360):
        steps = np.diff(np.sort(choice))
        if not len(steps) or np.ptp(steps) <= _TOLERANCE * steps.max():
            return choice
    return lon


def _transform(x: Floats, y: Floats) -> "Affine":
    """From (column, row) at the corner of a cell to (x, y), given the (rows, columns) centres."""
    from rasterio import Affine

    height, width = x.shape
    if min(height, width) < 2:
        raise ValueError(f"A single row or column of cells has no size. {_REMEDY}.")
    column, row = np.arange(width), np.arange(height)[:, None]
    terms, regular = [], []
    for z in (x, y):
        east, south = (z[0, -1] - z[0, 0]) / (width - 1), (z[-1, 0] - z[0, 0]) / (height - 1)
        terms += [east, south, z[0, 0] - (east + south) / 2]
        misfit = np.abs(z[0, 0] + east * column + south * row - z).max()
        regular.append(misfit < _TOLERANCE * math.hypot(east, south))
    if not all(regular):
        raise ValueError(f"A GeoTIFF holds evenly spaced cells, and these are not. {_REMEDY}.")
    return Affine(*map(float, terms))


def _require_storable(raster: Raster) -> None:
    """GeoTIFF has no keys for some systems, such as a rotated pole, and would drop them."""
    import rasterio

    if raster.crs is None:
        return
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        memory.open(**_profile(raster, 1, 1, 1)).close()
        with memory.open() as file:
            kept = file.crs and bool(file.crs.is_projected) == raster.crs.is_projected
    if not kept or (raster.crs.is_geographic and raster.crs.is_derived):
        raise ValueError(f"A GeoTIFF cannot hold the coordinate system of this grid. {_REMEDY}.")


def _profile(raster: Raster, count: int, height: int, width: int) -> dict[str, object]:
    shape = {"count": count, "height": height, "width": width}
    place = {"transform": raster.transform, "crs": raster.crs and raster.crs.to_wkt()}
    storage = {"compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    return {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, **shape, **place, **storage}


def write_geotiff(result: xr.Dataset, path: Path) -> None:
    """The file is made in memory, as GDAL may not report a full disk."""
    import rasterio

    raster = as_raster(result.coords.variables)
    height, width = map(len, raster.order.values())
    count = sum(array.size for array in result.data_vars.values()) // (height * width)
    if count > _MOST_BANDS:
        raise ValueError(
            f"A GeoTIFF holds {_MOST_BANDS:,} bands, and the result has {count:,}. Use `select`, "
            "or write a .nc file."
        )
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        with memory.open(**_profile(raster, count, height, width)) as file:
            for band, (label, layer) in enumerate(_layers(result, raster), 1):
                file.write(layer.values[np.ix_(*raster.order.values())], band)
                file.set_band_description(band, label)
                file.set_band_unit(band, str(layer.attrs.get("units", "")))
                file.update_tags(band, variable=layer.name)
        path.write_bytes(memory.getbuffer())


def _layers(result: xr.Dataset, raster: Raster) -> Iterator[tuple[str, xr.DataArray]]:
    """Each map, variable by variable, with a description such as "mean 2001-01-31"."""
    for name, array in result.data_vars.items():
        array = array.transpose(..., *raster.order)
        dims = array.dims[:-2]
        for position in np.ndindex(array.shape[:-2]):
            layer = array[position]
            scalar = ["time"] * ("time" in layer.coords and "time" not in dims)
            words = [
                _label(dim, layer, k)
                for dim, k in zip([*dims, *scalar], [*position, 0], strict=False)
                if dim not in layer.coords or not layer[dim].ndim
            ]
            yield " ".join([str(name), *words]), layer


def _label(dim: Hashable, layer: xr.DataArray, position: int) -> str:
    if dim not in layer.coords:
        return f"{dim}={position}"
    if isinstance(times := labels(dim, layer.coords.variables), pd.DatetimeIndex):
        return str(times.values[0].astype("M8[s]")).removesuffix("T00:00:00")
    return f"{dim}={times[0] if isinstance(times, xr.CFTimeIndex) else layer[dim].values}"
