"""Write results as NetCDF or CSV."""

import glob
import os
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._data.limits import require_values
from .._files import atomic, check_writable
from .._version import __version__

_NETCDF = (".nc", ".nc4")
_INPUTS = ("fit", "data", "given", "grid", "points", "stations", "mean")
_LAYERS = {"quantiles": "quantile", "exceedance": "threshold"}
# A spreadsheet may also start a cell after a semicolon, a tab or a line break.
_FORMULA = re.compile(r"""(^|[;\t\r\n])(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])""")


def checked_output(args: Namespace) -> Path:
    """The output's path, once it is sure that writing there is possible and wanted."""
    path = Path(args.output).expanduser()
    check_writable(path)
    if args.command == "fit" and path.suffix.lower() == ".csv":
        raise ValueError(f"A fit is saved as NetCDF. Name it {path.with_suffix('.nc')}.")
    if args.command != "fit" and path.suffix.lower() not in (*_NETCDF, ".csv"):
        raise ValueError(f"The output's name must end in .nc or .csv, and {path} does not.")
    if path.exists():
        if any(path.samefile(source) for source in _input_files(args)):
            raise ValueError(f"{path} is also an input. Choose another name for the output.")
        if not args.overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or add --overwrite.")
    return path


def _input_files(args: Namespace) -> list[str]:
    values = [getattr(args, name, None) for name in _INPUTS]
    entries = [x for value in values for x in (value if isinstance(value, list) else [value])]
    names = [os.path.expanduser(entry) for entry in entries if isinstance(entry, str)]
    return [
        file for name in names for file in ([name] if os.path.exists(name) else glob.glob(name))
    ]


def write(result: xr.Dataset, path: Path) -> None:
    stacked = [dim for dim in result.dims if getattr(result.indexes.get(dim), "nlevels", 1) > 1]
    result = result.reset_index(stacked)
    with atomic(path) as temporary:
        if path.suffix.lower() not in _NETCDF:
            _write_table(result, temporary)
            return
        try:
            _for_netcdf(result).to_netcdf(temporary, engine="netcdf4")
        except RuntimeError as error:
            raise OSError(f"Could not write {path} ({error}). Is the disk full?") from None


def _write_table(result: xr.Dataset, path: Path) -> None:
    """One row for each field and place, with a column for each quantile and threshold."""
    for name, dim in _LAYERS.items():
        if name in result and dim in result[name].dims:
            columns = {
                f"{dim if name == 'quantiles' else name}_{label:.12g}": layer.drop_vars(dim)
                for label, layer in zip(result[dim].values, result[name], strict=True)
            }
            result = result.drop_dims(dim).assign(columns)
    first = next(iter(result.data_vars.values()))
    require_values(first.size * len(result.variables), "The table")
    table = result.to_dataframe(first.dims)[[*_beside(result), *result.data_vars]].reset_index()
    for column in table.columns:
        if table[column].dtype.kind not in "biufmM":
            table[column] = table[column].map(_inert, na_action="ignore")
    table.rename(columns=_inert).to_csv(path, index=False, encoding="utf-8")


def _beside(result: xr.Dataset) -> list[Any]:
    return [name for name in result.coords if name not in result.dims]


def _inert(value: Any) -> Any:
    """Text with an apostrophe wherever a spreadsheet would see the start of a formula."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value if isinstance(value, int | float) else _FORMULA.sub(r"\1'", str(value))


def _for_netcdf(result: xr.Dataset) -> xr.Dataset:
    """With the names and attributes that NetCDF would refuse made acceptable."""
    names = {name: _legal(name) for name in (*result.variables, *result.dims)}
    result = result.rename({old: new for old, new in names.items() if old != new}).copy()
    for variable in result.variables.values():
        variable.attrs = {_legal(key): _attribute(x) for key, x in variable.attrs.items()}
    return result.assign_attrs(source=f"fsbgl-pymc {__version__}")


def _legal(name: Any) -> str:
    return re.sub(r"^\W|[/\x00-\x1f\x7f]|\s$", "_", str(name))


def _attribute(value: Any) -> Any:
    numeric = isinstance(value, int | float | np.number | np.ndarray | list | tuple)
    flat = numeric and all(np.isscalar(x) for x in np.atleast_1d(np.array(value, dtype=object)))
    return value if flat and np.asarray(value).dtype.kind in "iuf" else str(value)
