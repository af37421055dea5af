"""Open NetCDF files, checking what they declare before anything is loaded."""

import math
import warnings
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ..datasets import pick_variable
from ..limits import require_values
from ..places import Places
from ..reading import read_places

_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def is_netcdf(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES or path.suffix.lower() in (".nc", ".nc4")


@contextmanager
def opened(path: Path) -> Iterator[xr.Dataset]:
    """The file as a lazy Dataset. Times that no calendar explains stay numbers."""
    try:
        _check_header(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)
            try:
                dataset = xr.open_dataset(path, engine="netcdf4", decode_timedelta=False)
            except (ValueError, OverflowError):
                dataset = xr.open_dataset(path, engine="netcdf4", decode_times=False)
        with dataset:
            yield dataset
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, truncated or not NetCDF ({error}). Copy or write it again."
        ) from None


def _check_header(path: Path) -> None:
    with netCDF4.Dataset(path) as file:
        sizes = {name: math.prod(variable.shape) for name, variable in file.variables.items()}
        # Opening a Dataset loads the axes and the strings.
        eager = [n for n, v in file.variables.items() if n in file.dimensions or v.dtype is str]
        require_values(sum(sizes[name] for name in eager), f"The set of axes in {path}")
        if file.data_model.startswith("NETCDF3"):  # The library reads zeros past the end.
            declared = sum(sizes[name] * v.dtype.itemsize for name, v in file.variables.items())
            if declared > path.stat().st_size:
                raise OSError(f"it declares {declared:,} bytes of data and has fewer")


def load_fields(paths: list[Path], variable: Hashable | None) -> xr.DataArray:
    """One variable of one or more files, joined along their replicates."""
    with ExitStack() as stack:
        arrays = [pick_variable(stack.enter_context(opened(path)), variable) for path in paths]
        count = sum(a.size + sum(c.size for c in a.coords.values()) for a in arrays)
        require_values(count, f"The variable {arrays[0].name!r}")
        arrays = [array.load() for array in arrays]
    return arrays[0] if len(arrays) == 1 else _join(arrays, paths)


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
    same = np.array_equal(places.index, theirs.index)
    return None if same and np.allclose(places.points, theirs.points, 1e-12, 1e-9) else "grids"


def _same_along(dim: Hashable, a: xr.DataArray, b: xr.DataArray) -> bool:
    labels = [name for name, coordinate in a.coords.items() if coordinate.dims == (dim,)]
    return a.sizes[dim] == b.sizes[dim] and all(a[n].variable.equals(b[n].variable) for n in labels)
