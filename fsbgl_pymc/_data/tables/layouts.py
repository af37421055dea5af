"""The fields in a station table: long, or with a column for each replicate or station."""

import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from ..._types import warn
from ..dates import clock_change
from ..grids.names import listed, words
from ..limits import require_values
from ..naming import in_words, some_of
from ..stamps import merged
from ..values import without
from . import columns
from .cells import Spelling, holds_numbers, to_numbers, where
from .labels import to_labels
from .positions import warn_of_degrees, with_angles_joined
from .stations import (
    Axis,
    TableLayout,
    descriptions,
    filled,
    find_stations,
    require_distinct,
    require_rows,
    survey_rows,
)

_MOST_AT_ONE_PLACE = 10


def table_fields(
    table: pd.DataFrame, layout: TableLayout, sites: xr.Dataset | None
) -> xr.DataArray:
    """The fields in a table. `sites` holds the coordinates if the table itself does not."""
    require_rows(table)
    table = with_angles_joined(table)
    when = columns.replicate_columns(table, layout.replicate, layout.spelling)
    if sites is None:
        fields = _rows_with_positions(table, layout, when)
    else:
        if "station" not in sites.coords:
            raise ValueError("The table of stations has no column of ids. Name it with station=.")
        require_distinct(sites["station"].values, "In the table of stations, the id")
        if (id_name := _column_of_ids(table, layout, sites)) is None:
            fields = _column_per_station(table, layout, sites, when)
        else:
            ids = filled(table[id_name]).to_numpy()
            of_row, ids = pd.factorize(ids) if when else (np.arange(len(ids)), ids)
            places = Axis("station", _select(sites, ids), of_row, id_name)
            fields = _rows_of_stations(table, layout, places, when)
    warn_of_degrees(fields)
    _warn_of_respellings(fields := merged(fields))
    return fields


def _rows_with_positions(
    table: pd.DataFrame, layout: TableLayout, when: list[Hashable]
) -> xr.DataArray:
    """Rows at one position are of one place, unless they are a survey's and cannot be joined.

    They cannot if that gives a place two values in one replicate, or leaves the column of values
    in doubt.
    """
    places = find_stations(table, layout, when)
    if (rows := survey_rows(places)) is None:
        return _rows_of_stations(table, layout, places, when)
    with suppress(ValueError):  # Any fault that joining did not cause is raised again below.
        return _rows_of_stations(table, layout, places, when)
    return _rows_of_stations(table, layout, rows, when)


def _warn_of_respellings(fields: xr.DataArray) -> None:
    """Two stations at one place that never report together are likely one, spelled in two ways."""
    if "station" not in fields.dims or fields.ndim < 2:
        return
    pair = (columns.coordinate_columns(fields.coords) or ())[1:]
    sites = pd.DataFrame({name: fields[name].values for name in pair})
    seen = fields.notnull().transpose("station", ...).values.reshape(len(sites), -1)
    twins = [
        " and ".join(in_words(fields["station"].values[k]) for k in two)
        for rows in sites[sites.duplicated(keep=False)].groupby(list(pair)).groups.values()
        for two in combinations(rows[:_MOST_AT_ONE_PLACE], 2)
        if seen[list(two)].any(axis=1).all() and not seen[list(two)].all(axis=0).any()
    ]
    if twins:
        warn(
            f"These stations lie at one place and never report together: {some_of(twins)}. They "
            "count as two, each with a part of the record. If they are one, spell its id one way."
        )


def _replicates(table: pd.DataFrame, when: list[Hashable], spelling: Spelling) -> Axis:
    """The combinations of the columns `when` that occur, sorted."""
    labels = pd.DataFrame({name: to_labels(filled(table[name]), spelling) for name in when})
    of_row = labels.groupby(when, sort=True).ngroup().to_numpy()
    first = np.unique(of_row, return_index=True)[1]
    dim = str(when[0]) if len(when) == 1 else "replicate"
    if dim.startswith("Unnamed"):
        dim, labels = "time", labels.set_axis(["time"], axis=1)
    coords: dict[Hashable, xr.Variable] = {
        str(name): xr.Variable(dim, labels[name].to_numpy()[first]) for name in labels
    }
    return Axis(dim, coords, of_row)


def _values(table: pd.DataFrame, names: list[Hashable], spelling: Spelling) -> np.ndarray:
    values = to_numbers(table[names], spelling).astype(np.float64)
    return without(values, spelling.missing_numbers)


def _value_columns(
    table: pd.DataFrame, layout: TableLayout, places: Axis, when: list[Hashable]
) -> list[Hashable]:
    """One column of values, or several that are each a replicate."""
    if layout.variable is not None:
        return columns.named(table, layout.variable, "variable")
    taken = {*places.coords, *when, places.id_name}
    others = [name for name in table.columns if name not in taken]
    if not when and (series := columns.series_columns(others)):
        return series
    choices = [name for name in others if holds_numbers(table[name], layout.spelling)]
    counters = {*filter(columns.numbers_rows, choices), *columns.id_columns(table)}
    choices = [name for name in choices if name not in counters] or choices
    if places.size < len(table):
        fixed = set(descriptions(table, places, layout.spelling))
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
    table: pd.DataFrame, layout: TableLayout, places: Axis, when: list[Hashable]
) -> xr.DataArray:
    """A table in which every row is of one station: long, or with a column for each replicate."""
    names = _value_columns(table, layout, places, when)
    values = _values(table, names, layout.spelling)
    coords = descriptions(table, places, layout.spelling, {*names, *when}) | places.coords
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
    require_distinct(labels, "The column")
    dim = "time" if labels.dtype.kind == "M" else "replicate"
    dim = "column" if dim in dims or dim in coords else dim
    return xr.DataArray(np.moveaxis(values, -1, 0), coords | {dim: labels}, [dim, *dims])


def _require_one_row_each(table: pd.DataFrame, places: Axis) -> None:
    """Refuse a long table whose column of replicates was not recognised."""
    if places.dim == "station":
        require_distinct(places.coords["station"].values, "The station")
        if not columns.numbers_rows(places.id_name):
            return
    pair = (columns.coordinate_columns(places.coords) or ())[1:]
    if pd.DataFrame({name: places.coords[name].values for name in pair}).duplicated().mean() < 0.5:
        return
    remedy = (
        "Name the column that tells replicates apart with replicate= (one of "
        f"{listed(table.columns)})"
    )
    if places.id_name is None:
        raise ValueError(f"Most rows repeat a location. {remedy}, or give each row a station id.")
    warn(
        f"Most rows repeat a location, so {places.id_name!r} may only number them. All are read as "
        f"one field, with a station for each row. {remedy}, or call that column station."
    )


def _require_room(shape: tuple[int, int, int], places: Axis) -> None:
    """Refuse an array of (replicates, places, columns) that is too large, before it is made."""
    noun = "locations" if places.dim == "location" else "stations"
    try:
        require_values(
            math.prod(shape), f"A table of {shape[0]:,} replicates at {shape[1]:,} {noun}"
        )
    except MemoryError as error:
        if 2 * len(places.of_row) > shape[0] * shape[1]:
            raise
        raise MemoryError(
            f"{error} The table has only {len(places.of_row):,} rows, but its array holds a cell "
            "for every place in every replicate. Coarser replicates make it smaller: add a column "
            "of months or years, and name it with replicate=."
        ) from None


def _spread(table: pd.DataFrame, values: np.ndarray, replicates: Axis, places: Axis) -> np.ndarray:
    """From (rows, columns) to (replicates, stations, columns)."""
    shape = (replicates.size, places.size, values.shape[1])
    _require_room(shape, places)
    rows, column = np.nonzero(~np.isnan(values))
    cells = (replicates.of_row[rows], places.of_row[rows], column)
    spread = np.full(shape, np.nan)
    spread[cells] = values[rows, column]
    if (overwritten := spread[cells] != values[rows, column]).any():
        row = rows[np.argmax(overwritten)]
        labels = (
            str(x.values[replicates.of_row[row]]).split("T00:00:00")[0]
            for x in replicates.coords.values()
        )
        raise ValueError(
            f"The station and replicate at {where(table, row)} occur again with another value. "
            "Keep one row, or name the columns that tell them apart with replicate= and "
            f"station=.{clock_change(' '.join(labels))}"
        )
    return spread


def _select(sites: xr.Dataset, ids: Sequence[Hashable] | np.ndarray) -> dict[Hashable, xr.Variable]:
    """The coordinates of the stations with these ids."""
    position = sites.indexes["station"].astype(str).get_indexer([str(name) for name in ids])
    if absent := [name for name, row in zip(ids, position, strict=True) if row < 0]:
        raise ValueError(
            f"The table of stations lacks {listed(absent)}. Ids must match as written, leading "
            f"zeros included: it has {listed(sites.station.values, 4)}. Name a column of ids "
            "with station=, and columns of replicates with replicate=."
        )
    return dict(sites.isel(station=position).coords.variables)


def _column_of_ids(table: pd.DataFrame, layout: TableLayout, sites: xr.Dataset) -> Hashable | None:
    """The column that names the `sites`, or None if the header names them."""
    if layout.station in table.columns:
        return layout.station
    known, names = sites.indexes["station"].astype(str), columns.id_columns(table)
    for name in names:
        numbers_rows = table[name].is_unique and not table[name].astype(str).isin(known).all()
        if not numbers_rows:
            return name
    return names[0] if names and not table.columns.astype(str).isin(known).any() else None


def _column_per_station(
    table: pd.DataFrame, layout: TableLayout, sites: xr.Dataset, when: list[Hashable]
) -> xr.DataArray:
    known = set(sites.indexes["station"].astype(str))
    names = [name for name in table.columns if str(name) in known or not columns.numbers_rows(name)]
    names = [name for name in names if name not in when]
    coords = _select(sites, names)
    values = _values(table, names, layout.spelling)
    name = layout.variable if isinstance(layout.variable, Hashable) else None
    if not when:
        return xr.DataArray(values, coords, ("replicate", "station"), name)
    replicates = _replicates(table, when, layout.spelling)
    values = _spread(table, values, replicates, Axis("row", {}, np.zeros(len(table), int)))
    dims = (replicates.dim, "station")
    return xr.DataArray(values[:, 0], coords | replicates.coords, dims, name)
