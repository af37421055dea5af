"""Station tables, long or wide, as DataArrays."""

import math
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import Ints
from ..grids.names import listed, no_coordinates, role_by_name, words
from ..limits import require_values
from ..values import without
from . import columns
from .cells import Spelling, blank, holds_numbers, to_labels, to_numbers, where


@dataclass(frozen=True)
class TableLayout:
    """What the user said of a table's columns and cells. None means that it is worked out."""

    variable: Any = None
    station: Hashable | None = None
    replicate: Any = None
    spelling: Spelling = field(default_factory=Spelling)


@dataclass(frozen=True)
class _Axis:
    """Stations or replicates: their dimension, their labels, and the one that each row is of."""

    dim: Hashable
    coords: dict[Hashable, Any]
    of_row: Ints

    @property
    def size(self) -> int:
        return int(self.of_row.max()) + 1


def points_dataset(table: pd.DataFrame, layout: TableLayout | None = None) -> xr.Dataset:
    """The places in a table: each row of a list of points, or each station of a long table."""
    if layout is None:
        table, layout = columns.tidy(table), TableLayout()
    _require_rows(table)
    long = bool(columns.replicate_columns(table, layout.replicate, layout.spelling))
    places = _stations(table, layout, long)
    return xr.Dataset(coords=places.coords | _descriptions(table, places, layout.spelling))


def table_fields(
    table: pd.DataFrame, layout: TableLayout, sites: xr.Dataset | None
) -> xr.DataArray:
    """The fields in a table. `sites` holds the coordinates if the table itself does not."""
    _require_rows(table)
    when = columns.replicate_columns(table, layout.replicate, layout.spelling)
    if sites is not None:
        if "station" not in sites.coords:
            raise ValueError("The table of stations has no column of ids. Name it with station=.")
        _require_distinct(sites["station"].values, "In the table of stations, the id")
        if layout.station in table.columns or columns.id_column(table, None) is not None:
            return _one_column_of_ids(table, layout, sites, when)
        return _column_per_station(table, layout, sites, when)
    return _rows_of_stations(table, layout, _stations(table, layout, bool(when)), when)


def _require_rows(table: pd.DataFrame) -> None:
    if not len(table):
        raise ValueError("The table holds no data: it has no rows below its header.")


def _require_distinct(labels: Any, what: str) -> None:
    index = pd.Index(labels)
    if index.has_duplicates:
        raise ValueError(
            f"{what} {listed(index[index.duplicated()], 3)} occurs more than once. Keep one, or "
            "name the columns that tell the rows apart with replicate= and station=."
        )


def _filled(column: pd.Series) -> pd.Series:
    if (empty := blank(column)).any():
        raise ValueError(
            f"The column {column.name!r} is empty at {where(column, np.argmax(empty))}. Fill it "
            "in, or delete the row."
        )
    return column


def _stations(table: pd.DataFrame, layout: TableLayout, long: bool) -> _Axis:
    """The stations of a table that has coordinates, in the order in which they first appear."""
    if (found := columns.coordinate_columns(table.columns)) is None:
        error = no_coordinates(table.columns)
        raise ValueError(f"{error} If they are in a second table, pass it as stations=.")
    kind, *names = found
    pair = pd.DataFrame({name: _coordinate(table[name], kind, layout.spelling) for name in names})
    id_name = columns.id_column(table, layout.station)
    ids = None if id_name is None else _filled(table[id_name]).to_numpy()
    if not long:
        of_row = np.arange(len(table))
    elif ids is None:
        of_row = pair.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
    else:
        of_row = pd.factorize(ids)[0]

    points = pair.groupby(of_row).first()
    moved = (pair.notna().to_numpy() & (pair.to_numpy() != points.to_numpy()[of_row])).any(axis=1)
    if ids is not None and moved.any():
        row = np.argmax(moved)
        raise ValueError(
            f"Station {str(ids[row])!r} has other coordinates at {where(table, row)} than before. "
            "Give each position its own id, or name the column of ids with station=."
        )
    dim = "location" if ids is None else "station"
    coords: dict[Hashable, Any] = {
        name: (dim, points[name].to_numpy(), _length_unit(name)) for name in names
    }
    if ids is not None:
        coords[dim] = ids[np.unique(of_row, return_index=True)[1]]
    return _Axis(dim, coords, of_row)


def _coordinate(column: pd.Series, kind: str, spelling: Spelling) -> np.ndarray:
    if kind != "x" and spelling.decimal is None and column.dtype.kind == "O":
        comma = any("," in str(cell) for cell in column.unique())  # Angles have no thousands.
        spelling = replace(spelling, decimal="," if comma else ".")
    return to_numbers(column.to_frame(), spelling)[:, 0]


def _length_unit(name: Hashable) -> dict[str, str]:
    """The unit in a name such as x_km."""
    last = words(name)[-1]
    return {"units": last} if role_by_name(name) in ("x", "y") and last in ("m", "km") else {}


def _descriptions(
    table: pd.DataFrame, places: _Axis, spelling: Spelling, skip: Any = ()
) -> dict[Hashable, Any]:
    """The other columns that hold one entry a station, as coordinates."""
    first = np.unique(places.of_row, return_index=True)[1]
    coords: dict[Hashable, Any] = {}
    for name in table.columns:
        if name in skip or name in places.coords or name == places.dim or "unnamed" in words(name):
            continue
        codes = pd.factorize(table[name])[0]
        if not isinstance(name, str) or (codes != codes[first][places.of_row]).any():
            continue
        column = table[name].iloc[first]
        entries = column.to_numpy()
        if places.dim in places.coords and np.array_equal(entries, places.coords[places.dim]):
            continue
        if holds_numbers(column, spelling):
            with suppress(ValueError):  # A description may stay as text.
                entries = to_numbers(column.to_frame(), spelling)[:, 0]
        coords[name] = (places.dim, entries)
    return coords


def _replicates(table: pd.DataFrame, when: list[Hashable], spelling: Spelling) -> _Axis:
    """The combinations of the columns `when` that occur, sorted."""
    labels = pd.DataFrame({name: to_labels(_filled(table[name]), spelling) for name in when})
    of_row = labels.groupby(when, sort=True).ngroup().to_numpy()
    first = np.unique(of_row, return_index=True)[1]
    dim = str(when[0]) if len(when) == 1 else "replicate"
    if dim.startswith("Unnamed"):
        return _Axis("time", {"time": labels[when[0]].to_numpy()[first]}, of_row)
    return _Axis(dim, {str(name): (dim, labels[name].to_numpy()[first]) for name in when}, of_row)


def _values(table: pd.DataFrame, names: list[Hashable], spelling: Spelling) -> np.ndarray:
    values = to_numbers(table[names], spelling).astype(np.float64)
    return without(values, spelling.missing_numbers)


def _value_columns(
    table: pd.DataFrame, layout: TableLayout, places: _Axis, when: list[Hashable]
) -> list[Hashable]:
    """One column of values, or several that are each a replicate."""
    if layout.variable is not None:
        return columns.named(table, layout.variable, "variable")
    taken = {*places.coords, *when, columns.id_column(table, layout.station)}
    others = [name for name in table.columns if name not in taken]
    if not when and (series := columns.series_columns(others)):
        return series
    choices = [name for name in others if holds_numbers(table[name], layout.spelling)]
    choices = [name for name in choices if not columns.numbers_rows(name)] or choices
    if places.size < len(table):
        fixed = set(_descriptions(table, places, layout.spelling))
    else:
        fixed = set(filter(columns.describes_station, choices))
    choices = [name for name in choices if name not in fixed] or choices
    if choices and choices == columns.series_columns(choices):  # A row a year, a column a month.
        return choices
    if not choices:
        raise ValueError(
            f"The table holds no data: none of its other columns ({listed(others)}) is numeric. "
            "Name the column of values with variable=."
        )
    if len(choices) > 1 or "unnamed" in words(choices[0]):
        raise ValueError(
            f"Several columns could hold the values: {listed(choices)}. Choose one with "
            f"variable={choices[0]!r}, or give variable= a list of columns that are replicates."
        )
    return choices


def _rows_of_stations(
    table: pd.DataFrame, layout: TableLayout, places: _Axis, when: list[Hashable]
) -> xr.DataArray:
    """A table in which every row is of one station: long, or with a column for each replicate."""
    names = _value_columns(table, layout, places, when)
    values = _values(table, names, layout.spelling)
    coords = _descriptions(table, places, layout.spelling, {*names, *when}) | places.coords
    dims = [places.dim]
    if when:
        replicates = _replicates(table, when, layout.spelling)
        values = _spread(table, values, replicates, places)
        coords, dims = coords | replicates.coords, [replicates.dim, *dims]
    else:
        _require_one_row_each(table, places)
    if len(names) == 1 and not columns.series_columns(names):
        return xr.DataArray(values[..., 0], coords, dims, names[0])

    header = pd.Series(names, pd.RangeIndex(1, len(names) + 1, name="column of values"))
    labels = to_labels(header, layout.spelling)
    _require_distinct(labels, "The column")
    dim = "time" if labels.dtype.kind == "M" else "replicate"
    dim = "column" if dim in dims or dim in coords else dim
    return xr.DataArray(np.moveaxis(values, -1, 0), coords | {dim: labels}, [dim, *dims])


def _require_one_row_each(table: pd.DataFrame, places: _Axis) -> None:
    """Refuse a long table whose column of replicates was not recognised."""
    if places.dim == "station":
        _require_distinct(places.coords["station"], "The station")
    elif pd.DataFrame({k: v[1] for k, v in places.coords.items()}).duplicated().mean() >= 0.5:
        raise ValueError(
            "Most rows repeat a location. Name the column that tells replicates apart with "
            f"replicate= (one of {listed(table.columns)}), or give each row a station id."
        )


def _spread(
    table: pd.DataFrame, values: np.ndarray, replicates: _Axis, places: _Axis
) -> np.ndarray:
    """From (rows, columns) to (replicates, stations, columns)."""
    shape = (replicates.size, places.size, values.shape[1])
    what = f"A table of {replicates.size:,} replicates at {places.size:,} stations"
    require_values(math.prod(shape), what)
    rows, column = np.nonzero(~np.isnan(values))
    cells = (replicates.of_row[rows], places.of_row[rows], column)
    spread = np.full(shape, np.nan)
    spread[cells] = values[rows, column]
    if (overwritten := spread[cells] != values[rows, column]).any():
        raise ValueError(
            f"The station and replicate at {where(table, rows[np.argmax(overwritten)])} occur "
            "again with another value. Keep one row, or name the columns that tell them apart "
            "with replicate= and station=."
        )
    return spread


def _select(sites: xr.Dataset, ids: Any) -> dict[Hashable, Any]:
    """The coordinates of the stations with these ids."""
    position = sites.indexes["station"].astype(str).get_indexer([str(name) for name in ids])
    if absent := [name for name, row in zip(ids, position, strict=True) if row < 0]:
        raise ValueError(
            f"The table of stations lacks {listed(absent)}. Ids must match as written, leading "
            f"zeros included: it has {listed(sites.station.values, 4)}. Name a column of ids "
            "with station=, and columns of replicates with replicate=."
        )
    return dict(sites.isel(station=position).coords.variables)


def _one_column_of_ids(
    table: pd.DataFrame, layout: TableLayout, sites: xr.Dataset, when: list[Hashable]
) -> xr.DataArray:
    id_name = layout.station if layout.station in table.columns else columns.id_column(table, None)
    ids = _filled(table[id_name]).to_numpy()
    of_row, ids = pd.factorize(ids) if when else (np.arange(len(ids)), ids)
    places = _Axis("station", _select(sites, ids), of_row)
    return _rows_of_stations(table, replace(layout, station=id_name), places, when)


def _column_per_station(
    table: pd.DataFrame, layout: TableLayout, sites: xr.Dataset, when: list[Hashable]
) -> xr.DataArray:
    names = [name for name in table.columns if name not in when and "unnamed" not in words(name)]
    coords = _select(sites, names)
    values = _values(table, names, layout.spelling)
    if not when:
        return xr.DataArray(values, coords, ("replicate", "station"), layout.variable)
    replicates = _replicates(table, when, layout.spelling)
    values = _spread(table, values, replicates, _Axis("row", {}, np.zeros(len(table), int)))
    dims = (replicates.dim, "station")
    return xr.DataArray(values[:, 0], coords | replicates.coords, dims, layout.variable)
