"""Open GRIB files, and leave no index beside them."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from ..limits import require_places
from .formats import Format, damaged
from .groups import Groups


@contextmanager
def opened(path: Path) -> Iterator[Groups]:
    """A group for each variable on each kind of level, such as "/isobaricInhPa"."""
    import eccodes
    from cfgrib.xarray_store import open_variable_datasets

    try:
        require_places(_largest_grid(path))
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="cfgrib")
            index = str(Path(folder, "{short_hash}.idx"))
            options = {"indexpath": index, "errors": "raise"}
            datasets = open_variable_datasets(str(path), options, decode_timedelta=True)
        yield _grouped(datasets)
    except (eccodes.CodesInternalError, EOFError, OSError) as error:
        raise damaged(path, Format.GRIB, error) from None


def _largest_grid(path: Path) -> int:
    """From the headers, as opening lists every point of a grid."""
    import eccodes

    sizes = []
    with path.open("rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file, headers_only=True)) is not None:
            try:
                if eccodes.codes_get(message, "gridType") == "sh":
                    raise ValueError(f"{path} holds spherical harmonics. Put them on a grid first.")
                sizes.append(eccodes.codes_get(message, "numberOfDataPoints"))
            finally:
                eccodes.codes_release(message)
    if not sizes:
        raise EOFError("it has no message")
    return max(sizes)


def _grouped(datasets: list[xr.Dataset]) -> Groups:
    groups: dict[str, xr.Dataset] = {}
    for dataset in datasets:
        for array in dataset.data_vars.values():
            if array.attrs.get("standard_name") == "unknown":
                del array.attrs["standard_name"]
            level = f"/{array.attrs.get('GRIB_typeOfLevel', 'level')}"
            taken = sum(name.partition("-")[0] == level for name in groups)
            groups[f"{level}-{taken + 1}" if taken else level] = dataset
    return groups
