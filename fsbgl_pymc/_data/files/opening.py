"""Fields and places from NetCDF and CSV files."""

import glob
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from ..arrays import refuse_options
from ..datasets import pick_variable
from ..reading import read_places
from ..tables import columns
from ..tables.cells import Spelling, as_marks
from ..tables.delimited import read_table
from ..tables.stations import TableLayout, points_dataset, table_fields
from ..values import decode, without
from . import netcdf

PathLike = str | os.PathLike[str]


def open_fields(
    path: PathLike | Sequence[PathLike],
    variable: Any = None,
    *,
    missing: Any = None,
    station: Hashable | None = None,
    replicate: Any = None,
    stations: PathLike | pd.DataFrame | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> xr.DataArray:
    """Read fields from NetCDF files or from a station table in CSV.

    Most files need no option. Where a file can be read in two ways, the error names the option
    that settles it.

    Parameters
    ----------
    path : path, pattern or list of paths
        NetCDF files are joined along their replicates, and tables row by row.
    variable : str, optional
        The variable or column that holds the values, if there are several. In a wide table, a
        list of the columns that are each a replicate.
    missing : number, str or a list of them, optional
        Further marks for a missing value, such as -9999.
    station, replicate : str, optional
        A table's column of station ids, and its column (or list of columns) that tells
        replicates apart.
    stations : path or DataFrame, optional
        The stations' ids and coordinates, for a table that has no coordinates.
    encoding, delimiter, decimal : str, optional
        A table's code page ("cp1250"), the mark between its cells, and its decimal mark.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    date_format : str, optional
        The form of the dates, such as "%d/%m/%y", or "text" to keep them as written.

    Returns
    -------
    xarray.DataArray
        In memory, with NaN for missing values.

    Raises
    ------
    MemoryError
        If the fields pass the size limit or the memory available. Nothing has been loaded.
    """
    paths = _existing(path)
    spelling = Spelling(as_marks(missing), decimal, dayfirst, date_format)
    if len(formats := {netcdf.is_netcdf(p) for p in paths}) > 1:
        raise ValueError("Some of the files are NetCDF and some are not. Give one kind.")
    if formats.pop():
        refuse_options(
            "a NetCDF file",
            station=station,
            replicate=replicate,
            stations=stations,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            dayfirst=dayfirst,
            date_format=date_format,
        )
        array = netcdf.load_fields(paths, variable)
        values, _ = decode(array.values, {}, f"The variable {array.name!r}")
        return array.copy(data=without(values, spelling.missing_numbers))

    sites = None
    if isinstance(stations, pd.DataFrame):
        sites = points_dataset(columns.tidy(stations), TableLayout(None, station, [], spelling))
    elif stations is not None:
        table, own = _read_tables(_existing(stations), encoding, None, Spelling(spelling.missing))
        sites = points_dataset(table, TableLayout(None, station, [], own))
    table, spelling = _read_tables(paths, encoding, delimiter, spelling)
    return table_fields(table, TableLayout(variable, station, replicate, spelling), sites)


def open_places(
    path: PathLike,
    variable: Hashable | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> xr.Dataset:
    """Read places to predict at: the grid of a NetCDF file, or a list of points in CSV.

    Parameters
    ----------
    path : path
        The values of a NetCDF file are not loaded. A long station table gives its stations.
    variable : str, optional
        The variable whose grid is meant, if a NetCDF file has several grids.
    encoding, delimiter, decimal : str, optional
        As in `open_fields`.

    Returns
    -------
    xarray.Dataset
        Coordinates only.
    """
    file = _existing(path)[0]
    if netcdf.is_netcdf(file):
        refuse_options("a NetCDF file", encoding=encoding, delimiter=delimiter, decimal=decimal)
        with netcdf.opened(file) as dataset:
            places = read_places(dataset if variable is None else pick_variable(dataset, variable))
        axes = {dim: places.coords[dim] for dim in places.dims if dim in places.coords}
        return xr.Dataset(coords=axes | places.coords)
    if variable is not None:
        raise ValueError(
            "variable= chooses a grid in a NetCDF file. A table has one set of places."
        )
    table, spelling = _read_tables([file], encoding, delimiter, Spelling(decimal=decimal))
    return points_dataset(table, TableLayout(spelling=spelling))


def _existing(path: PathLike | Sequence[PathLike]) -> list[Path]:
    """The files that a path, a pattern or a list of them names."""
    entries = [path] if isinstance(path, str | os.PathLike) else path
    if not isinstance(entries, Sequence) and not hasattr(entries, "__next__"):
        raise TypeError(f"Expected a path, not a {type(path).__name__}. For data, use as_fields.")
    files = []
    for entry in (Path(entry).expanduser() for entry in entries):
        matches = [entry] if entry.exists() else [Path(p) for p in sorted(glob.glob(str(entry)))]
        if not matches:
            raise FileNotFoundError(f"There is no file {entry}.")
        files += matches
    if others := [file for file in files if not file.is_file()]:
        raise ValueError(f"{others[0]} is not a regular file. Name files, as in 'folder/*.nc'.")
    if not files or len({file.resolve() for file in files}) < len(files):
        raise ValueError("Give at least one file, and each file once.")
    return files


def _read_tables(
    paths: list[Path], encoding: str | None, delimiter: str | None, spelling: Spelling
) -> tuple[pd.DataFrame, Spelling]:
    tables, marks = zip(*[read_table(path, encoding, delimiter) for path in paths], strict=True)
    spelling = replace(spelling, likely_decimal=marks[0] if len(set(marks)) == 1 else None)
    for path, table in zip(paths, tables, strict=True):
        if set(table.columns) != set(tables[0].columns):
            raise ValueError(f"{path} has other columns than {paths[0]}. Give them one header.")
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=map(str, paths)), spelling
