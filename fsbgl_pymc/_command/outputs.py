"""Write results as NetCDF, Zarr, GeoTIFF or CSV."""

import glob
import os
import re
import tempfile
import zipfile
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from .._data import Places
from .._data.cf import as_cf
from .._data.dating import PERIOD
from .._data.files.formats import Format, format_by_name, is_zarr_folder, require_libraries
from .._data.grids import systems
from .._data.limits import require_values
from .._files import atomic, atomic_folder, check_writable
from .._version import __version__
from . import terrain
from .gdal import for_gdal
from .predictors import split
from .rasters import as_raster, write_geotiff

_INPUTS = ("fit", "data", "given", "grid", "points", "stations", "mean")
_LAYERS = {"quantiles": "quantile", "exceedance": "threshold"}
# A spreadsheet may also start a cell after a semicolon, a tab or a line break.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def checked_output(args: Namespace) -> Path:
    """The output's path, once it is sure that writing there is possible and wanted."""
    path = Path(args.output).expanduser()
    kind, folder = format_by_name(path), args.command != "fit" and _is_folder(path)
    check_writable(path, folder)
    if args.command == "fit":
        if kind not in (None, Format.NETCDF):
            raise ValueError(f"A fit is saved as NetCDF. Name it {path.with_suffix('.nc')}.")
    elif kind is None or kind is Format.GRIB:
        raise ValueError(
            "The output's name must end in .nc or .csv, or in .tif, .zarr or .zarr.zip, and "
            f"{path} does not."
        )
    else:
        require_libraries(kind, path)
    for source in (Path(file).resolve() for file in _input_files(args)):
        nested = source.is_relative_to(path.resolve()) or path.resolve().is_relative_to(source)
        if nested or (path.exists() and path.samefile(source)):
            raise ValueError(
                f"{path} is also an input, or shares its files. Choose another name for the output."
            )
    if path.exists():
        if folder and not is_zarr_folder(path) and any(path.iterdir()):
            raise FileExistsError(f"{path} is a folder, but no Zarr store. Choose another name.")
        if not args.overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or add --overwrite.")
    return path


def _is_folder(path: Path) -> bool:
    return path.suffix.lower() == ".zarr"


def check_places(places: Places, path: Path) -> None:
    """Raise now if the output's format cannot hold these places."""
    if format_by_name(path) is Format.GEOTIFF:
        as_raster(places.coords)


def _input_files(args: Namespace) -> list[str]:
    values = [getattr(args, name, None) for name in _INPUTS]
    entries = [x for value in values for x in (value if isinstance(value, list) else [value])]
    entries += [split(entry)[0] for entry in args.predictors or ()]
    entries += [split(entry)[0] for entry in getattr(args, "reference", None) or ()]
    entries += [terrain.split(entry)[1] for entry in args.terrain or ()]
    names = [os.path.expanduser(entry) for entry in entries if isinstance(entry, str)]
    return [
        file for name in names for file in ([name] if os.path.exists(name) else glob.glob(name))
    ]


def write(result: xr.Dataset, path: Path) -> None:
    stacked = [dim for dim in result.dims if getattr(result.indexes.get(dim), "nlevels", 1) > 1]
    result = result.reset_index(stacked)
    with (atomic_folder if _is_folder(path) else atomic)(path) as temporary:
        match format_by_name(path):
            case Format.CSV:
                _write_table(_layers_apart(result), temporary)
            case Format.GEOTIFF:
                write_geotiff(_layers_apart(result), temporary)
            case Format.ZARR if _is_folder(path):
                _write_zarr(_storable(result), temporary)
            case Format.ZARR:
                _write_zipped_zarr(_storable(result), temporary)
            case _:
                try:
                    _storable(result).to_netcdf(temporary, engine="netcdf4")
                except RuntimeError as error:
                    raise OSError(f"Could not write {path} ({error}). Is the disk full?") from None


def _write_zarr(result: xr.Dataset, folder: Path) -> None:
    """In version 2, compressed with zlib, which every reader of Zarr knows."""
    crs = systems.declared_system(result.coords.variables)
    for variable in result.variables.values():
        variable.encoding["compressors"] = [{"id": "zlib", "level": 1}]
        if crs is not None and "grid_mapping" in variable.attrs:
            variable.attrs["_CRS"] = {"wkt": crs.to_wkt()}  # Where GDAL looks for it.
    result.to_zarr(folder, mode="w", zarr_format=2, consolidated=True)


def _write_zipped_zarr(result: xr.Dataset, path: Path) -> None:
    """From a folder, as an archive cannot replace the entries that Zarr writes twice."""
    with tempfile.TemporaryDirectory(".part", ".", path.parent) as folder:
        _write_zarr(result, Path(folder))
        with zipfile.ZipFile(path, "w") as archive:
            for file in sorted(filter(Path.is_file, Path(folder).rglob("*"))):
                archive.write(file, file.relative_to(folder))


def _layers_apart(result: xr.Dataset) -> xr.Dataset:
    """With a variable for each quantile and threshold."""
    for kind, dim in _LAYERS.items():
        names = [
            str(x) for x in result.data_vars if str(x).endswith(kind) and dim in result[x].dims
        ]
        columns = {
            f"{name.removesuffix('s')}_{label:.12g}": layer.drop_vars(dim)
            for name in names
            for label, layer in zip(result[dim].values, result[name], strict=True)
        }
        result = result.drop_dims(dim).assign(columns) if names else result
    return result


def _write_table(result: xr.Dataset, path: Path) -> None:
    """One row for each field and place."""
    result = result.drop_dims("bnds", errors="ignore")  # The periods have columns of their own.
    first = next(iter(result.data_vars.values()))
    require_values(first.size * len(result.variables), "The table")
    table = result.to_dataframe(first.dims)[[*_beside(result), *result.data_vars]].reset_index()
    for column in table.columns:
        if table[column].dtype.kind not in "biufmM":
            table[column] = table[column].map(_inert, na_action="ignore")
    table.rename(columns=_inert).to_csv(path, index=False, encoding="utf-8")


def _beside(result: xr.Dataset) -> list[Hashable]:
    coords = result.coords.variables.items()
    return [n for n, v in coords if n not in result.dims and not systems.is_grid_mapping(v)]


def _inert(value: object) -> object:
    """Text with an apostrophe wherever a spreadsheet would see the start of a formula."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value if isinstance(value, int | float) else _FORMULA.sub(r"\1'", str(value))


def _storable(result: xr.Dataset) -> xr.Dataset:
    """Labelled as CF, with the names and attributes that NetCDF would refuse made acceptable."""
    names = {name: _legal(name) for name in (*result.variables, *result.dims)}
    result = as_cf(result.rename({old: new for old, new in names.items() if old != new}))
    for variable in result.variables.values():
        variable.attrs = {_legal(key): _attribute(x) for key, x in variable.attrs.items()}
    result = result.drop_vars(PERIOD, errors="ignore")  # They are now the time's bounds.
    return for_gdal(result).assign_attrs(source=f"fsbgl-pymc {__version__}")


def _legal(name: object) -> str:
    return re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", str(name))


def _attribute(value: object) -> object:
    numeric = isinstance(value, int | float | np.number | np.ndarray | list | tuple)
    flat = numeric and all(np.isscalar(x) for x in np.atleast_1d(np.array(value, dtype=object)))
    return value if flat and np.asarray(value).dtype.kind in "iuf" else str(value)
