"""Open GeoTIFF files. Bands are replicates, unless their descriptions name different variables."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import warn
from ..cf import as_cf
from ..grids.systems import axis_unit
from ..limits import require_places, require_values
from .formats import Format, damaged
from .groups import Groups

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_YEAR, _MONTH = r"(?<!\d)X?(?P<year>(?:18|19|20|21)\d\d)", r"(?P<month>0[1-9]|1[0-2])"
_MINUTE = r"(?:[:.]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d))?)?"
_CLOCK = rf"(?:[T_ .-]?(?P<hour>[01]\d|2[0-3]){_MINUTE})?"
_DATES = (
    re.compile(rf"{_YEAR}(?P<mark>[-_./]?){_MONTH}(?P=mark)(?P<day>[0-3]\d){_CLOCK}(?!\d)"),
    re.compile(rf"{_YEAR}[-_.]?(?P<day_of_year>[0-3]\d\d)(?!\d)"),
    re.compile(rf"{_YEAR}[-_./]?{_MONTH}(?![-_./]?\d)"),
)
_COUNTER = re.compile(
    r"\d+|(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?"
    r"|sep(tember)?|oct(ober)?|nov(ember)?|dec(ember)?)(?![a-z])",
    re.IGNORECASE,
)
_TAGS = ("standard_name", "units", "valid_range", "valid_min", "valid_max", "flag_values")


@contextmanager
def opened(path: Path) -> Iterator[Groups]:
    """A group for each variable that the bands' descriptions name."""
    import rasterio
    import rioxarray

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            warnings.filterwarnings("ignore", "(Scales|Offsets) differ")  # Each band gets its own.
            with rasterio.open(path.resolve(), driver="GTiff") as file:
                require_values(file.width + file.height, f"The set of axes in {path}")
                coords = _coordinates(file, path)
                raster = rioxarray.open_rasterio(
                    path.resolve(),
                    driver="GTiff",
                    mask_and_scale=True,
                    parse_coordinates=False,
                    cache=False,
                )
                with cast(xr.DataArray, raster) as bands:
                    yield {
                        f"/{name}": _variable(bands, file, rows, coords, path).to_dataset(name=name)
                        for name, rows in _bands_by_variable(file).items()
                    }
    except (rasterio.errors.RasterioError, OSError) as error:
        raise damaged(path, Format.GEOTIFF, error.__cause__ or error) from None


def _coordinates(file: "DatasetReader", path: Path) -> xr.Dataset:
    """The centres of the cells, and the grid mapping."""
    from pyproj import CRS
    from rasterio import Affine

    t, crs = file.transform, CRS(file.crs.to_wkt()) if file.crs else None
    if t.is_identity and (file.gcps[0] or file.rpcs):
        raise ValueError(f"{path} is placed by control points. Put it on a grid, with gdalwarp.")
    if crs is None:
        warn(f"{path} has no coordinate system, so its x and y are read as a plane.")
    across, up, attrs = "x", "y", {}
    if crs is not None and crs.is_geographic and not crs.is_derived:
        across, up = "lon", "lat"
        degrees = round(math.degrees(crs.axis_info[0].unit_conversion_factor), 12)
        meridian = crs.prime_meridian
        east = (
            math.degrees(meridian.longitude * float(meridian.unit_conversion_factor))
            if meridian
            else 0
        )
        if (degrees, east) != (1, 0):  # Such as grads from Paris.
            t = Affine(*(degrees * np.array(t[:6]) + [0, 0, east, 0, 0, 0]))
            crs = CRS("EPSG:4326")
    elif crs is not None:
        attrs = {"units": crs.axis_info[0].unit_name if crs.is_geographic else axis_unit(crs)}
    column, row = np.arange(file.width) + 0.5, np.arange(file.height) + 0.5
    if t.b == t.d == 0:
        axes = {up: (up, t.f + t.e * row, attrs), across: (across, t.c + t.a * column, attrs)}
        coords = xr.Dataset(coords=axes)
    else:
        require_places(file.width * file.height)
        row, dims = row[:, None], ("row", "column")
        x, y = t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row
        coords = xr.Dataset(coords={up: (dims, y, attrs), across: (dims, x, attrs)})
    return as_cf(coords.assign_coords(spatial_ref=((), 0, crs.to_cf())) if crs else coords)


def _bands_by_variable(file: "DatasetReader") -> dict[str, list[int]]:
    """Bands go together if their descriptions differ only in a date or a number."""
    bands = [k for k, role in enumerate(file.colorinterp) if role.name != "alpha"]
    variables: dict[str, list[int]] = {}
    for k in bands:
        text = file.descriptions[k] or ""
        name = file.tags(k + 1).get("variable") or stem(text)
        variables.setdefault(name, []).append(k)
    return variables


def stem(description: str) -> str:
    """A description without its date, or else its numbers: "tas" for "tas_2020-01-31"."""
    date = next(filter(None, (pattern.search(description) for pattern in _DATES)), None)
    rest = description.replace(date[0], " ") if date else _COUNTER.sub(" ", description)
    words = re.findall(r"[^\W_]+", rest)
    words = words[1:] if words and words[0].isdigit() else words  # A counter before the name.
    name = "_".join(words)
    return "value" if name.lower() in ("", "x", "y", "lon", "lat", "band", "time") else name


def _variable(
    bands: xr.DataArray, file: "DatasetReader", rows: list[int], coords: xr.Dataset, path: Path
) -> xr.DataArray:
    """Some of the bands, still unread, with their dates, units and packing."""
    first, along = rows[0], bands.dims[0]
    labels = bands[along].variable[rows]
    dates = [_date(file.descriptions[k] or "") for k in rows]
    if len(rows) == file.count == 1 and dates[0] is None:
        dates = [_date(path.stem)]
    if along == "band" and None not in dates and len(set(dates)) == len(dates):
        along, labels = "time", xr.Variable("time", pd.DatetimeIndex(dates))
    grid = ("row", "column") if "row" in coords.dims else tuple(coords.indexes)
    renamed = dict(zip(bands.dims, (along, *grid), strict=True))
    array = bands.drop_vars(list(bands.coords))[rows].rename(renamed)
    array = array.assign_coords({along: labels, **coords.coords.variables})
    array.attrs = {key: bands.attrs[key] for key in _TAGS if key in bands.attrs and not first}
    if unit := file.units[first] or file.tags(first + 1).get("units") or file.tags().get("units"):
        array.attrs["units"] = unit
    else:
        array.attrs.pop("units", None)
    array.encoding = {}
    if len({(file.scales[k], file.offsets[k]) for k in rows}) == 1:
        array.encoding = {"dtype": np.dtype(file.dtypes[first])}
        if (file.scales[first], file.offsets[first]) != (1, 0):
            array.encoding |= {
                "scale_factor": file.scales[first],
                "add_offset": file.offsets[first],
            }
        if file.nodata is not None:
            array.encoding["_FillValue"] = file.nodata
    if len(rows) == 1:
        array = array.squeeze(along, drop=along == "band")
    return as_cf(array)


def _date(text: str) -> pd.Timestamp | None:
    """The first date in a name, year first: 2020.01.31, 20200131T06, 2020031 or 2020-01."""
    if (found := next(filter(None, (pattern.search(text) for pattern in _DATES)), None)) is None:
        return None
    parts = {key: int(x) for key, x in found.groupdict().items() if x and key != "mark"}
    days = parts.pop("day_of_year", 1) - 1
    try:
        date = pd.Timestamp(**{"month": 1, "day": 1} | parts) + pd.Timedelta(days=days)
    except ValueError:
        return None
    return date if date.year == parts["year"] else None


def in_sequence(arrays: list[xr.DataArray]) -> list[xr.DataArray]:
    """Ready to be joined: undated bands are numbered on, and dates go unless all files have one."""
    if all("time" in array.coords for array in arrays):
        return arrays
    arrays = [a.drop_vars("time") if "time" in a.coords and a.ndim == 2 else a for a in arrays]
    if not any("band" in array.dims for array in arrays):
        return arrays
    arrays = [array.expand_dims("band") if array.ndim == 2 else array for array in arrays]
    starts = np.cumsum([1, *map(len, arrays[:-1])])
    return [
        array.assign_coords(band=start + np.arange(len(array))) if "band" in array.dims else array
        for array, start in zip(arrays, starts, strict=True)
    ]
