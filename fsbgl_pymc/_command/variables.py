"""Several variables at the command line: which files hold them, and one file of their results."""

import json
from argparse import Namespace
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

import netCDF4
import xarray as xr

from .._data import open_fields
from .._data.files.variables import variables_by_file
from .._data.grids.names import listed
from . import inputs

Source: TypeAlias = xr.DataArray | dict[str, xr.DataArray]


def training_fields(args: Namespace) -> Source:
    """A repeated `--variable` names several, except in a table, whose columns it may list."""
    names = args.variable or []
    if args.joint and len(names) < 2:
        raise ValueError("`joint` is for several variables. Name each with `variable`.")
    if len(names) < 2 or not (args.joint or _held_by(args.data)):
        return inputs.fields(args.data, args)
    return _read(args.data, names, args, all_needed=True)


def new_fields(paths: list[str], args: Namespace, variables: Sequence[str]) -> Source:
    """For a fit that has these `variables`, or none if it is of one."""
    if not variables:
        return inputs.fields(paths, args)
    return _read(paths, args.variable or variables, args, all_needed=bool(args.variable))


def of_saved_fit(path: str) -> list[str]:
    """Those of a joint fit. Its file is only glanced at, and `load` explains any fault in it."""
    if (source := Path(path).expanduser()).is_file():
        with suppress(OSError, RuntimeError, ValueError), netCDF4.Dataset(source.resolve()) as file:
            return json.loads(getattr(file, "fsbgl_variables", "[]"))
    return []


def _held_by(paths: list[str]) -> dict[str, list[str]]:
    """The files that hold each variable. It is empty for tables."""
    files: dict[str, list[str]] = {}
    for path in paths:
        for file, names in variables_by_file(path).items():
            for name in names or ():
                for key in {str(name), str(name).rpartition("/")[2]}:
                    files.setdefault(key, []).append(str(file))
    return files


def _read(
    paths: list[str], names: Sequence[str], args: Namespace, all_needed: bool
) -> dict[str, xr.DataArray]:
    files = _held_by(paths) or dict.fromkeys(names, paths)
    absent = [name for name in names if name not in files]
    if absent and (all_needed or len(absent) == len(names)):
        raise ValueError(f"There is no variable {absent[0]!r}. The files hold {listed(files)}.")
    arrays = {
        name.rpartition("/")[2]: open_fields(files[name], name, **inputs.table_options(args))
        for name in names
        if name in files
    }
    return {name: inputs.select(array, args) for name, array in arrays.items()}


def first_of(source: Source | xr.Dataset) -> xr.DataArray:
    return source if isinstance(source, xr.DataArray) else next(iter(source.values()))


def as_one_dataset(result: xr.DataArray | xr.Dataset | xr.DataTree | Mapping) -> xr.Dataset:
    """Each of several variables' results has its name in front, as "tmin_mean" does."""
    if isinstance(result, xr.DataArray):
        return result.to_dataset()
    if isinstance(result, xr.Dataset):
        return result
    assert isinstance(result, xr.DataTree), "the command gives all variables the same places"
    first, *others = (
        node.to_dataset().rename({key: f"{name}_{key}" for key in node.data_vars})
        for name, node in result.children.items()
    )
    return first.assign({key: array for other in others for key, array in other.data_vars.items()})
