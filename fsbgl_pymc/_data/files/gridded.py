"""Fields and places from the formats that hold arrays: NetCDF, Zarr, GRIB and GeoTIFF."""

from collections.abc import Hashable, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..datasets import pick_places, pick_variable
from ..dating import PERIOD
from ..grids.names import find_coordinates
from ..limits import require_values
from ..places import Places
from ..reading import read_places
from ..values import decoded
from . import geotiff, grib, netcdf, zarr_stores
from .formats import Format
from .groups import locate, with_places
from .lazily import in_parts

OPENERS = {
    Format.NETCDF: netcdf.opened,
    Format.ZARR: zarr_stores.opened,
    Format.GRIB: grib.opened,
    Format.GEOTIFF: geotiff.opened,
}
_CHECKS = {Format.GRIB: grib.checked, Format.ZARR: zarr_stores.checked}
_IN_PARTS, _MOST_AT_ONCE = (Format.NETCDF, Format.ZARR), 50_000_000

Lazy: TypeAlias = bool | Literal["auto"]


def load_places(
    path: Path, kind: Format, variable: Hashable | None, missing: Sequence[float]
) -> xr.Dataset:
    """The coordinates of a file's grid. `missing` applies to those that describe the places."""
    with OPENERS[kind](path) as groups:
        dataset, name = (
            (with_places(groups), None) if variable is None else locate(groups, variable)
        )
        places = read_places(pick_places(dataset, name))
    axes = {dim: places.coords[dim] for dim in places.dims if dim in places.coords}
    result = xr.Dataset(coords=axes | places.coords)
    if marks := [mark for mark in missing if mark]:  # A height of 0 is real.
        positions = (find_coordinates(places.coords) or ())[1:]
        for name, coord in places.coords.items():
            if name not in (*axes, *positions) and coord.ndim and coord.dtype.kind in "fiu":
                result.coords[name] = decoded(result[name], marks).variable
    return result


def load_fields(
    paths: list[Path], kind: Format, variable: Hashable | None, missing: Sequence[float], lazy: Lazy
) -> xr.DataArray:
    """One variable of one or more files, joined along their replicates.

    Files are open one at a time, as there may be thousands, and all are measured before any is
    loaded.
    """
    if lazy is True and kind not in _IN_PARTS:
        raise ValueError(
            f"A {kind} file is read whole. For lazy=True, convert it to NetCDF or Zarr."
        )
    lazy = kind in _IN_PARTS and lazy
    count, name = _measure(paths, kind, variable, missing) if lazy or len(paths) > 1 else (0, None)
    if lazy == "auto":
        lazy = count > _MOST_AT_ONCE and find_spec("dask") is not None
    if not lazy:
        require_values(count, f"The variable {name!r}")
    arrays = []
    for path in paths:
        read = partial(_read, path.resolve() if lazy else path, kind, variable, missing)
        if not lazy:
            arrays.append(read({}))
            continue
        with OPENERS[kind](path) as groups:
            array = pick_variable(*locate(groups, variable), missing)
            arrays.append(in_parts(array, read, kind is Format.NETCDF))
    if len(arrays) == 1:
        return arrays[0]
    if not all(PERIOD[0] in array.coords for array in arrays):
        arrays = [array.drop_vars(PERIOD, errors="ignore") for array in arrays]
    if kind is Format.GEOTIFF:
        arrays = geotiff.in_sequence(arrays)
    if kind is Format.NETCDF:
        return _join(arrays, paths)
    joined = _join(_each_along_time(arrays), paths)
    return joined.sortby("time") if "time" in joined.indexes else joined


def _read(
    path: Path,
    kind: Format,
    variable: Hashable | None,
    missing: Sequence[float],
    part: dict[Hashable, slice],
) -> xr.DataArray:
    with OPENERS[kind](path) as groups:
        array = pick_variable(*locate(groups, variable), missing).isel(part)
        require_values(_size(array), f"The variable {array.name!r}")
        array = _CHECKS[kind](array.load(), path) if kind in _CHECKS else array.load()
        return decoded(array, missing)


def _measure(
    paths: list[Path], kind: Format, variable: Hashable | None, missing: Sequence[float]
) -> tuple[int, Hashable]:
    """How many values the files hold, and their name."""
    count = 0
    for path in paths:
        with OPENERS[kind](path) as groups:
            array = pick_variable(*locate(groups, variable), missing)
            count += _size(array)
    return count, array.name


def _size(array: xr.DataArray) -> int:
    return array.size + sum(coordinate.size for coordinate in array.coords.values())


def _each_along_time(arrays: list[xr.DataArray]) -> list[xr.DataArray]:
    """With an axis for the date of a file that has one only, if the files differ in it."""
    if not all("time" in array.coords for array in arrays):
        return arrays
    single = [array["time"].values[()] for array in arrays if not array["time"].ndim]
    if len(set(single)) < len(single):
        return arrays
    return [array if array["time"].ndim else array.expand_dims("time") for array in arrays]


def _join(arrays: list[xr.DataArray], paths: list[Path]) -> xr.DataArray:
    first, places = arrays[0], read_places(arrays[0])
    for array, path in zip(arrays[1:], paths[1:], strict=True):
        if difference := _difference(first, places, array):
            raise ValueError(
                f"{path} and {paths[0]} differ in their {difference}, so they cannot be joined. "
                "Open them one by one, and make them agree."
            )
    others = [dim for dim in first.dims if dim not in places.dims]
    along = [dim for dim in others if not all(_same_along(dim, first, a) for a in arrays[1:])]
    if len(along) > 1:
        raise ValueError(
            f"The files differ along each of {along}. Join them with xarray.combine_by_coords."
        )
    dim = along[0] if along else "file"
    arrays = [array.assign_coords(places.coords) for array in arrays]
    joined = xr.concat(arrays, dim, coords="different", compat="equals", join="exact")
    if not along:
        return joined.assign_coords(file=[path.name for path in paths])
    labels = pd.DataFrame({n: c.values for n, c in joined.coords.items() if c.dims == (dim,)})
    if labels.duplicated().any():
        raise ValueError(
            f"The files overlap along {dim!r}, so some fields would count twice. Leave out the "
            "overlap, or join them with xarray.concat."
        )
    return joined


def _difference(first: xr.DataArray, places: Places, other: xr.DataArray) -> str | None:
    if first.name != other.name or first.attrs.get("units") != other.attrs.get("units"):
        return "variable or its units"
    if first.dims != other.dims or set(first.coords) != set(other.coords):
        return "dimensions or coordinates"
    theirs = read_places(other)
    if places.crs != theirs.crs:
        return "coordinate systems"
    same = np.array_equal(places.index, theirs.index)
    return None if same and np.allclose(places.points, theirs.points, 1e-12, 1e-9) else "grids"


def _same_along(dim: Hashable, a: xr.DataArray, b: xr.DataArray) -> bool:
    labels = [name for name, coordinate in a.coords.items() if coordinate.dims == (dim,)]
    return a.sizes[dim] == b.sizes[dim] and all(a[n].variable.equals(b[n].variable) for n in labels)
