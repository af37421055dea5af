"""Open NetCDF files, checking what they declare before anything is loaded."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import netCDF4
import pandas as pd
import xarray as xr

from ..limits import require_values
from .formats import Format, damaged
from .groups import Groups, cf_groups


@contextmanager
def opened(path: Path) -> Iterator[Groups]:
    try:
        with cf_groups(_checked_groups(path), partial(_open_group, path)) as groups:
            yield {name: _with_wrf_times(group) for name, group in groups.items()}
    except (OSError, RuntimeError) as error:
        raise damaged(path, Format.NETCDF, error) from None


def _open_group(path: Path, group: str, decode_times: bool) -> xr.Dataset:
    return xr.open_dataset(
        path, engine="netcdf4", group=group, decode_times=decode_times, decode_timedelta=False
    )


def _checked_groups(path: Path) -> list[str]:
    """The paths of the groups, once it is sure that the file is whole and can be opened."""
    with netCDF4.Dataset(path) as file:
        groups = list(_tree(file))
        variables = [variable for group in groups for variable in group.variables.values()]
        # Opening a Dataset loads the axes and the strings.
        eager = [v for v in variables if v.name in v.dimensions or v.dtype is str]
        require_values(sum(math.prod(v.shape) for v in eager), f"The set of axes in {path}")
        if file.data_model.startswith("NETCDF3"):  # The library reads zeros past the end.
            declared = sum(math.prod(v.shape) * v.dtype.itemsize for v in variables)
            if declared > path.stat().st_size:
                raise OSError(f"it declares {declared:,} bytes of data and has fewer")
        return [group.path for group in groups if group.variables or group is file]


def _tree(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield group
    for child in group.groups.values():
        yield from _tree(child)


def _with_wrf_times(dataset: xr.Dataset) -> xr.Dataset:
    """With an axis of dates in place of the text that WRF writes."""
    text = dataset.variables.get("Times")
    if text is None or text.dims != ("Time",) or text.dtype.kind != "S" or "Time" in dataset.coords:
        return dataset
    require_values(text.size * text.dtype.itemsize, "The variable 'Times'")
    written = [time.decode(errors="replace") for time in text.values]
    times = pd.to_datetime(written, format="%Y-%m-%d_%H:%M:%S", errors="coerce")
    return dataset if times.hasnans else dataset.assign_coords(Time=times)
