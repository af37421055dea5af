"""Open GRIB files, and leave no index beside them.

cfgrib keeps one message for each time and level, puts all of them on the first one's grid, and
takes the points to run row by row. The headers are read here to find where that does not hold.
"""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import warn
from ..dating import with_period
from ..limits import require_places
from .formats import Format, damaged
from .groups import Groups

_VARIABLE = ["paramId", "typeOfLevel", "stepType", "dataType", "gridType", "numberOfPoints"]
_FIELD = ["time", "step", "level:float", "number", "directionNumber", "frequencyNumber"]
_CONTENT = ["stepRange", "referenceValue", "md5DataSection"]
_SCANNING = ["iScansNegatively", "jPointsAreConsecutive", "alternativeRowScanning"]
_KEYS = [*_VARIABLE, *_FIELD, *_CONTENT, *_SCANNING, "jScansPositively"]
_PROJECTED = ("lambert", "polar_stereographic", "mercator")
"""ecCodes lists the points of these grids eastwards and northwards, whatever the flags say."""
_SIMILAR_SPANS = 1.2
"""The longest month is 1.11 times the shortest."""


@contextmanager
def opened(path: Path) -> Iterator[Groups]:
    """A group for each variable on each kind of level, such as "/isobaricInhPa"."""
    import eccodes
    from cfgrib.xarray_store import open_variable_datasets

    try:
        headers = _headers(path)
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="cfgrib")
            index = str(Path(folder, "{short_hash}.idx"))
            options = {"indexpath": index, "errors": "raise"}
            datasets = open_variable_datasets(str(path), options, decode_timedelta=True)
        yield _grouped(datasets, headers)
    except (eccodes.CodesInternalError, EOFError, OSError) as error:
        raise damaged(path, Format.GRIB, error) from None


def _headers(path: Path) -> pd.DataFrame:
    """A row for each message. Its `span` is the hours that it sums or averages over."""
    from cfgrib import cfmessage, messages

    rows, grids = [], {}
    for _, raw in messages.FileStream(str(path), errors="raise").items():
        message = messages.ComputedKeysAdapter(raw, cfmessage.COMPUTED_KEYS)
        if message["gridType"] == "sh":
            raise ValueError(f"{path} holds spherical harmonics. Put them on a grid first.")
        require_places(message["numberOfDataPoints"])
        if (section := message["md5GridSection"]) not in grids:  # Two may list the same points.
            points = [message.get(key, 0) for key in ("latitudes", "longitudes")]
            grids[section] = hash(np.round(points, 5).tobytes())
        span = message["step"] - cfmessage.from_grib_step(message, "startStep:int")
        row = {key: message.get(key, "undef") for key in _KEYS}
        rows.append(row | {"span": span, "grid": grids[section]})
    return pd.DataFrame(rows)


def _grouped(datasets: list[xr.Dataset], headers: pd.DataFrame) -> Groups:
    groups: dict[str, xr.Dataset] = {}
    for dataset in datasets:
        for array in dataset.data_vars.values():
            if array.attrs.get("standard_name") == "unknown":
                del array.attrs["standard_name"]
            own = [headers[k] == x for k in _VARIABLE if (x := array.attrs.get(f"GRIB_{k}"))]
            array.encoding["headers"] = headers[np.all(own, axis=0)]
            level = f"/{array.attrs.get('GRIB_typeOfLevel', 'level')}"
            taken = sum(name.partition("-")[0] == level for name in groups)
            groups[f"{level}-{taken + 1}" if taken else level] = dataset
    return groups


def checked(array: xr.DataArray, path: Path) -> xr.DataArray:
    """The loaded variable, with each value at its own place. Other variables may have faults."""
    headers, what = array.encoding.pop("headers"), f"The messages of {array.name!r} in {path}"
    if headers["grid"].nunique() > 1:
        raise ValueError(
            f"{what} lie on different grids. Split the file by grid, as with ecCodes' "
            "grib_copy in.grib 'out_[md5GridSection].grib'."
        )
    distinct = headers.drop_duplicates([*_FIELD, *_CONTENT])
    if len(clashes := distinct[distinct.duplicated(_FIELD, keep=False)]):
        raise ValueError(
            f"{what} hold different fields for one time and level, with the steps "
            f"{', '.join(clashes['stepRange'].astype(str).unique()[:6])}. Keep one kind, as with "
            "ecCodes' grib_copy -w startStep=0 in.grib out.grib. grib_ls shows how they differ."
        )
    if (spans := headers["span"]).max() > _SIMILAR_SPANS * spans.min():
        warn(
            f"{what} cover periods of {spans.min():g} to {spans.max():g} hours, so their values "
            "are not comparable. If they accumulate from the forecast's start, take differences."
        )
    elif spans.min() >= 24:  # Shorter sums go by their valid time, as gauges' readings do.
        end = array["valid_time"].variable
        by_end = spans.groupby(pd.to_datetime(headers["time"] + 3600 * headers["step"], unit="s"))
        hours = by_end.first().reindex(end.values.ravel()).fillna(spans.min())
        start = end - pd.to_timedelta(hours, unit="h").values.reshape(end.shape)
        array = with_period(array, start, end, "valid_time")
    return _in_order(array, headers.iloc[0], what)


def _in_order(array: xr.DataArray, header: pd.Series, what: str) -> xr.DataArray:
    """Apply the scanning flags (GRIB2 flag table 3.4) that cfgrib passes over."""
    westwards, by_column, alternating = (header[key] == 1 for key in _SCANNING)
    unusual = westwards or by_column or header["jScansPositively"] == 0
    rows_are_lost = alternating and (by_column or "values" in array.dims)
    if rows_are_lost or (unusual and header["gridType"] in _PROJECTED):
        raise ValueError(
            f"{what} list their points in a scanning order that cannot be read on this grid. "
            "Convert the file to NetCDF or GeoTIFF, as with wgrib2 or gdal_translate."
        )
    if "longitude" not in array.dims:
        return array
    if by_column:
        columns = array.values.reshape(*array.shape[:-2], array.shape[-1], array.shape[-2])
        array = array.copy(data=columns.swapaxes(-1, -2))
    # cfgrib sorts the longitudes, and leaves the values as they were scanned.
    lon = array["longitude"].variable[:: -1 if westwards else 1]
    first = array.attrs["GRIB_longitudeOfFirstGridPointInDegrees"]
    start = np.argmin(np.abs((lon.values - first + 180) % 360 - 180))
    return array.assign_coords(longitude=lon.roll(longitude=-start))
