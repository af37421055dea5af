"""Several variables at the command line: which files hold them, and one file of their results."""

import json
import warnings
from argparse import Namespace
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import netCDF4
import xarray as xr

from .._data import open_fields
from .._data.files.variables import variables_by_file
from .._data.grids.names import listed
from .._data.tables.columns import NoSuchVariable
from . import inputs

Source: TypeAlias = xr.DataArray | dict[str, xr.DataArray]


def training_fields(args: Namespace) -> Source:
    """A repeated `--variable` names several, except in a table, whose columns it may list."""
    names = args.variable or []
    if args.joint and len(names) < 2:
        raise ValueError("`joint` is for several variables. Name each with `variable`.")
    if len(names) < 2 or (not args.joint and all(map(_is_table, args.data))):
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


def _is_table(path: str) -> bool:
    return None in variables_by_file(path).values()


def _options(file: Path, args: Namespace) -> dict[str, Any]:
    return (
        inputs.table_options(args)
        if _is_table(str(file))
        else {"missing": args.missing, "lazy": "auto"}
    )


def _held_in(file: Path, own: list[Hashable] | None, name: str, args: Namespace) -> bool:
    if own is not None:
        return any(name in (str(x), str(x).rpartition("/")[2]) for x in own)
    with suppress(NoSuchVariable), warnings.catch_warnings(action="ignore"):
        open_fields(file, name, **inputs.table_options(args))
        return True
    return False


def _read(
    paths: list[str], names: Sequence[str], args: Namespace, all_needed: bool
) -> dict[str, xr.DataArray]:
    files: dict[str, list[Path]] = {}
    for path in paths:
        for file, own in variables_by_file(path).items():
            if not (held := [name for name in names if _held_in(file, own, name, args)]):
                raise ValueError(f"{file} holds none of {listed(names)}. Leave it out.")
            for name in held:
                files.setdefault(name, []).append(file)
    if all_needed and (absent := [name for name in names if name not in files]):
        raise ValueError(f"There is no variable {absent[0]!r} in any of the files. Check its name.")
    arrays = {
        name.rpartition("/")[2]: open_fields(files[name], name, **_options(files[name][0], args))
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
