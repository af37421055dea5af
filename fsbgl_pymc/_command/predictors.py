"""`--predictors`: every variable of some files, or those that are named after a colon."""

import glob
import os
from argparse import Namespace
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import partial
from pathlib import Path

import xarray as xr

from .._data import open_fields
from .._data.files.geotiff import stem
from .._data.files.variables import variables_by_file
from .inputs import select, table_options


def split(entry: str) -> tuple[str, list[str], str | None]:
    """The path or pattern, its variables and its label: model.nc:tas,psl, or rain=*.tif.

    A path may itself hold a colon or an equals sign.
    """
    if not _exists(entry):
        path, colon, names = entry.rpartition(":")
        if colon and _exists(path):
            return path, names.split(","), None
        label, equals, path = entry.partition("=")
        if equals and _exists(path):
            return path, [], label
    return entry, [], None


def _exists(pattern: str) -> bool:
    pattern = os.path.expanduser(pattern)
    return os.path.exists(pattern) or bool(glob.glob(pattern))


def predictors(args: Namespace) -> list[xr.DataArray] | None:
    return [select(x, args) for x in read_all(args.predictors, args)] if args.predictors else None


def read_all(entries: list[str], args: Namespace) -> list[xr.DataArray]:
    """Files that hold the same variable are joined along their replicates."""
    files: dict[tuple[Hashable, str | None, bool], list[Path]] = {}
    for path, names, label in map(split, entries):
        for file, found in variables_by_file(path).items():
            for name in names or found or [None]:
                files.setdefault((name, label, found is None), []).append(file)
    arrays = []
    for (name, label, table), paths in files.items():
        options = table_options(args) if table else {"missing": args.missing}
        read = partial(open_fields, variable=name, lazy="auto", **options)
        arrays += [read(path=paths).rename(label)] if label else _products(paths, read)
    return arrays


def _products(paths: list[Path], read: Callable[..., xr.DataArray]) -> list[xr.DataArray]:
    """One array, unless files whose names differ in more than a number are not one series."""
    families: dict[str, list[Path]] = {}
    for path in paths:
        families.setdefault(stem(path.stem), []).append(path)
    if len(families) > 1:
        with suppress(ValueError):  # They overlap in time, or lie on different grids.
            if "band" not in (joined := read(paths)).dims:
                return [joined]
    return [read(family) for family in families.values()]
