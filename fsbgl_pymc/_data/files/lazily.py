"""A file's variable as a Dask array, whose parts are read and decoded as whole files are."""

import math
import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext

import numpy as np
import xarray as xr

from ..reading import read_places

_PART_VALUES = 1_000_000
_NETCDF = threading.Lock()
"""Its C library takes one thread at a time."""

Read = Callable[[dict[Hashable, slice]], xr.DataArray]
"""It opens the file, and gives a selection of the variable. It pickles."""


def in_parts(array: xr.DataArray, read: Read, locked: bool) -> xr.DataArray:
    """`array` is the variable in its open file. The parts follow that file's own chunks."""
    try:
        import dask
        import dask.array as da
    except ImportError:
        raise ImportError("lazy=True needs Dask: pip install 'fsbgl-pymc[dask]'.") from None

    spatial = read_places(array).dims
    if not (dims := [dim for dim in array.dims if dim not in spatial]):
        dims = list(spatial)
    dim = max(dims, key=array.sizes.__getitem__)
    axis, length = array.get_axis_num(dim), array.sizes[dim]
    stored = array.encoding.get("preferred_chunks", {}).get(dim, 1)
    step = math.ceil(_PART_VALUES * length / array.size) if dim not in spatial else length
    step = math.ceil(step / stored) * stored if stored <= 8 * step else 8 * step
    first, parts = read({dim: slice(length if dim in spatial else 1)}), []
    for start in range(0, length, step):
        shape = array.isel(part := {dim: slice(start, start + step)}).shape
        values = dask.delayed(_values)(read, part, locked, first.dtype)
        parts.append(da.from_delayed(values, shape, first.dtype))
    along = {k: x.compute() for k, x in array.coords.variables.items() if dim in x.dims}
    coords = {k: along.get(k, x) for k, x in first.coords.variables.items()}
    result = xr.DataArray(da.concatenate(parts, axis), coords, array.dims, array.name, first.attrs)
    result.encoding = first.encoding
    return result


def _values(read: Read, part: dict[Hashable, slice], locked: bool, dtype: np.dtype) -> np.ndarray:
    with _NETCDF if locked else nullcontext():
        return np.asarray(read(part).values, dtype)
