"""Open Zarr stores, in a folder or a zip archive, checking what they declare first."""

import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ..._types import warn
from ..fills import extremes
from ..grids.systems import mapping_name
from ..limits import require_values
from ..packing import Packing
from ..reading import read_places
from .formats import Format, damaged, zipped_zarr_root
from .groups import Groups, cf_groups

if TYPE_CHECKING:
    import zarr
    from zarr.abc.store import Store


@contextmanager
def opened(path: Path) -> Iterator[Groups]:
    import zarr

    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # A stray file.
            store: Store
            if path.is_dir():
                store, root = zarr.storage.LocalStore(path, read_only=True), ""
            elif (folder := zipped_zarr_root(path)) is not None:
                store, root = zarr.storage.ZipStore(path, mode="r"), folder
            else:
                raise OSError("it is no archive of a store")
            stack.callback(store.close)
            top = zarr.open(store=store, path=root, mode="r")
            if not isinstance(top, zarr.Group):
                raise ValueError(
                    f"{path} is a bare Zarr array, with no coordinates. Open the store that holds "
                    "it, or load it and use as_fields."
                )
            top = zarr.open_group(store, path=root, mode="r", use_consolidated=False)
            names = _checked_groups(top, path)
            yield stack.enter_context(cf_groups(names, partial(_open_group, store, root)))
    except (OSError, RuntimeError, zipfile.BadZipFile, UnicodeError) as error:
        raise damaged(path, Format.ZARR, error) from None


def _checked_groups(top: "zarr.Group", path: Path) -> list[str]:
    """The paths of the groups, once it is sure that xarray can open them."""
    import zarr

    groups, axes = ["/"], 0
    for name, member in top.members(max_depth=None):
        if isinstance(member, zarr.Group):
            groups.append(f"/{name}")
            continue
        dims = getattr(member.metadata, "dimension_names", None)
        if (dims := dims or member.attrs.get("_ARRAY_DIMENSIONS")) is None and member.ndim:
            raise ValueError(
                f"{name!r} in {path} does not name its dimensions. Write the store with xarray."
            )
        require_values(math.prod(member.chunks), f"A chunk of {name!r}")
        own = PurePosixPath(name).name
        if dims in ([own], (own,)):  # Opening loads the axes.
            axes += member.size
    require_values(axes, f"The set of axes in {path}")
    return sorted(groups)


def _open_group(store: "Store", root: str, path: str, decode_times: bool) -> xr.Dataset:
    group = f"{root}{path}".strip("/") or None
    stored = xr.open_zarr(store, group, chunks=None, consolidated=False, decode_cf=False)
    for variable in stored.variables.values():
        # Only version 3 keeps the value of unwritten chunks apart from the mark for a gap.
        if variable.attrs.get("_FillValue") == 0 and "serializer" not in variable.encoding:
            variable.encoding["doubtful_fill"] = variable.attrs.pop("_FillValue")
    dataset = xr.decode_cf(stored, decode_times=decode_times, decode_timedelta=False)
    return _with_gdal_system(dataset)


def checked(array: xr.DataArray, path: Path) -> xr.DataArray:
    """Decide what a fill value of 0 means in version 2, where it is also the writer's default.

    It marks gaps if it lies far from the other values, or at the same places in every field.
    """
    if array.encoding.pop("doubtful_fill", None) is None:
        return array
    packing = Packing.of(array.values, {}, array.encoding)
    zeros = abs(array - packing.offset) <= packing.slack
    if zeros.all() or not zeros.any():
        return array
    low, high = extremes(array.values[~zeros.values])
    dims = [dim for dim in array.dims if dim not in read_places(array).dims]
    fixed = zeros.any(dims).size < array.size and zeros.any(dims).equals(zeros.all(dims))
    gaps = fixed or max(low - packing.offset, packing.offset - high) > high - low > 0
    reading = "missing. If they are real, write the store in version 3"
    warn(
        f"In {path}, {array.name!r} has the fill value 0, which is Zarr's default and may mean "
        f"nothing. Its {int(zeros.sum()):,} zeros were read as "
        f"{reading if gaps else 'values. If they mark gaps, pass missing=0'}."
    )
    return array.copy(data=np.where(zeros, np.nan, array)) if gaps else array


def _with_gdal_system(dataset: xr.Dataset) -> xr.Dataset:
    """With a grid mapping in place of the attribute in which GDAL keeps a coordinate system."""
    for variable in list(dataset.variables.values()):
        system = variable.attrs.pop("_CRS", None)
        if isinstance(system, dict) and "wkt" in system and not mapping_name(dataset.variables):
            dataset.coords["spatial_ref"] = ((), 0, {"crs_wkt": system["wkt"]})
    return dataset
