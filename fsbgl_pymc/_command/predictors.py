"""`--predictors`: every variable of some files, or those that are named after a colon."""

import glob
import os
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from .._data import open_fields
from .._data.files.variables import variables_by_file
from .inputs import select, table_options


def split(entry: str) -> tuple[str, list[str]]:
    """The path or pattern, and the names, of model.nc:tas,psl. A path may itself hold a colon."""
    path, colon, names = entry.rpartition(":")
    if colon and not _exists(entry) and _exists(path):
        return path, names.split(",")
    return entry, []


def _exists(pattern: str) -> bool:
    pattern = os.path.expanduser(pattern)
    return os.path.exists(pattern) or bool(glob.glob(pattern))


def predictors(args: Namespace) -> list[xr.DataArray] | None:
    """Files that hold the same variable are joined along their replicates."""
    if not args.predictors:
        return None
    files: dict[tuple[Hashable, bool], list[Path]] = {}
    for path, names in map(split, args.predictors):
        for file, found in variables_by_file(path).items():
            for name in names or found or [None]:
                files.setdefault((name, found is None), []).append(file)
    arrays = [
        open_fields(paths, name, **(table_options(args) if table else {"missing": args.missing}))
        for (name, table), paths in files.items()
    ]
    return [select(array, args) for array in arrays]
