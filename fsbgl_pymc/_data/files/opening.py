"""Fields and places from files."""

import glob
import os
from collections.abc import Hashable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import pandas as pd
import xarray as xr

from ..._files import PathLike
from ..arrays import refuse_options
from ..tables import columns
from ..tables.cells import Marks, Spelling, as_marks
from ..tables.delimited import read_table
from ..tables.layouts import table_fields
from ..tables.stations import TableLayout, points_dataset
from ..tables.workbook import read_sheet
from . import gridded
from .formats import Format, format_of, is_zarr_folder, require_libraries


@dataclass(frozen=True)
class _Source:
    """What the user said of a table's file. None means that it is worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None


def open_fields(
    path: PathLike | Sequence[PathLike],
    variable: columns.Names = None,
    *,
    missing: Marks = None,
    station: Hashable | None = None,
    replicate: columns.Names = None,
    stations: PathLike | pd.DataFrame | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sheet: str | None = None,
    lazy: gridded.Lazy = False,
) -> xr.DataArray:
    """Read fields from NetCDF, Zarr, GRIB or GeoTIFF, or from a station table in CSV or .xlsx.

    Most files need no option. Where a file can be read in two ways, the error names the option
    that settles it. Formats other than NetCDF and CSV need the extra `formats`.

    Parameters
    ----------
    path : path, pattern or list of paths
        Files of arrays are joined along their replicates, and tables row by row.
    variable : str, optional
        The variable or column that holds the values, if there are several. In a group, its
        name or its path, "forecast/tas". In a wide table, a list of the columns that are each a
        replicate.
    missing : number, str or a list of them, optional
        Further marks for a missing value, such as -9999. In a packed variable, a mark may be a
        stored number.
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
        The form of the dates, such as "%d/%m/%y", "spreadsheet" for day numbers, or "text" to
        keep them as written.
    sheet : str, optional
        The sheet of a workbook, if several hold tables.
    lazy : bool or "auto"
        Give NetCDF files or a Zarr store as a Dask array, which is read as it is needed. "auto"
        does so for over 50 million values, if Dask is installed.

    Returns
    -------
    xarray.DataArray
        With NaN for missing values.

    Raises
    ------
    MemoryError
        If the fields pass the size limit or the memory available. Nothing has been loaded.
    ImportError
        If the format needs the extra `formats`, and that is not installed.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "rain.csv")
    ...     _ = path.write_text("id,lon,lat,2023,2024\\nA,8.5,47.4,980,-99\\nB,6.1,46.2,870,910")
    ...     open_fields(path, missing=-99).values
    array([[980., 870.],
           [ nan, 910.]])
    """
    paths, source = existing_files(path), _Source(encoding, delimiter, sheet)
    spelling = Spelling(as_marks(missing), decimal, dayfirst, date_format)
    if not (kind := common_format(paths)).is_table:
        refuse_options(
            f"a {kind} file",
            station=station,
            replicate=replicate,
            stations=stations,
            decimal=decimal,
            dayfirst=dayfirst,
            date_format=date_format,
            **asdict(source),
        )
        if not isinstance(variable, Hashable):
            raise TypeError(f"variable= names one variable of a {kind} file, not {variable!r}.")
        return gridded.load_fields(paths, kind, variable, spelling.missing_numbers, lazy)
    if lazy is True:
        raise ValueError("A table is read whole. Leave out `lazy`.")

    sites = None
    if isinstance(stations, pd.DataFrame):
        sites = points_dataset(columns.tidy(stations), TableLayout(None, station, [], spelling))
    elif stations is not None:
        files = existing_files(stations)
        table, own = _read_tables(files, _Source(encoding), Spelling(spelling.missing), True)
        sites = points_dataset(table, TableLayout(None, station, [], own))
    table, spelling = _read_tables(paths, source, spelling, None if sites is None else False)
    return table_fields(table, TableLayout(variable, station, replicate, spelling), sites)


def open_places(
    path: PathLike,
    variable: Hashable | None = None,
    *,
    missing: Marks = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read places to predict at: a file's grid, or a list of points.

    Parameters
    ----------
    path : path
        In any format that `open_fields` reads. A grid's values are not loaded. A long station
        table gives its stations.
    variable : str, optional
        The variable whose grid is meant, if a file has several grids.
    missing : number, str or a list of them, optional
        Further marks for a missing value in a covariate, such as an elevation of -999.9.
    encoding, delimiter, decimal, sheet : str, optional
        As in `open_fields`.

    Returns
    -------
    xarray.Dataset
        Coordinates only.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = Path(folder, "towns.csv")
    ...     _ = path.write_text("name,lon,lat\\nBern,7.45,46.95\\nChur,9.53,46.85")
    ...     open_places(path).lon.values
    array([7.45, 9.53])
    """
    file, source = existing_files(path)[0], _Source(encoding, delimiter, sheet)
    spelling = Spelling(as_marks(missing), decimal)
    if not (kind := common_format([file])).is_table:
        refuse_options(f"a {kind} file", decimal=decimal, **asdict(source))
        return gridded.load_places(file, kind, variable, spelling.missing_numbers)
    if variable is not None:
        raise ValueError("variable= chooses among a file's grids. A table has one set of places.")
    table, spelling = _read_tables([file], source, spelling, True)
    return points_dataset(table, TableLayout(spelling=spelling))


def existing_files(path: PathLike | Sequence[PathLike]) -> list[Path]:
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
    if others := [file for file in files if not (file.is_file() or is_zarr_folder(file))]:
        raise ValueError(
            f"{others[0]} is not a regular file or a Zarr store. Name files, as in 'folder/*.nc'."
        )
    if not files or len({file.resolve() for file in files}) < len(files):
        raise ValueError("Give at least one file, and each file once.")
    return files


def common_format(paths: list[Path]) -> Format:
    """The format of the files, whose reader is then imported. CSV and .xlsx may be mixed."""
    kinds = {format_of(path): path for path in paths}
    if len(kinds) > 1 and not all(kind.is_table for kind in kinds):
        found = " and ".join(f"{path} is {kind}" for kind, path in kinds.items())
        raise ValueError(f"The files differ in format: {found}. Give one kind.")
    for kind, path in kinds.items():
        require_libraries(kind, path)
    return next(iter(kinds))


def _read_tables(
    paths: list[Path], source: _Source, spelling: Spelling, coordinates: bool | None
) -> tuple[pd.DataFrame, Spelling]:
    """The rows of all the files. Whether they should have `coordinates` helps to find a sheet."""
    if not (kind := common_format(paths)).is_table:
        raise ValueError(f"{paths[0]} is {kind}, and a table is needed: give CSV or .xlsx.")
    tables, marks, epochs = [], set(), set[str]()
    for path in paths:
        if format_of(path) is Format.XLSX:
            table, epoch = read_sheet(path, source.sheet, spelling.decimal, coordinates)
            epochs.add(epoch)
            mark: str | None = "."
        elif source.sheet is None:
            table, mark = read_table(path, source.encoding, source.delimiter)
            epochs |= spelling.epochs
        else:
            raise ValueError(f"sheet= applies to a workbook, and {path} is not one.")
        tables.append(table)
        marks.add(mark)
        if set(table.columns) != set(tables[0].columns):
            raise ValueError(f"{path} has other columns than {paths[0]}. Give them one header.")
    likely = marks.pop() if len(marks) == 1 else None
    spelling = replace(spelling, likely_decimal=likely, epochs=frozenset(epochs))
    return tables[0] if len(tables) == 1 else pd.concat(tables, keys=map(str, paths)), spelling
