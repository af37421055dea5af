"""The stations of a table: their ids, positions and descriptions."""

from collections.abc import Collection, Hashable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from ..._types import Ints
from ..dates import clock_change
from ..grids.names import listed, no_coordinates, words
from ..values import without
from . import columns
from .cells import Spelling, blank, holds_numbers, to_numbers, where
from .positions import length_unit, read_coordinate, with_angles_joined
from .surveys import are_tracks, is_survey, position_numbers


@dataclass(frozen=True)
class TableLayout:
    """What the user said of a table's columns and cells. None means that it is worked out."""

    variable: columns.Names = None
    station: Hashable | None = None
    replicate: columns.Names = None
    spelling: Spelling = field(default_factory=Spelling)


@dataclass(frozen=True)
class Axis:
    """Stations or replicates: their dimension, their labels, and the one that each row is of."""

    dim: Hashable
    coords: dict[Hashable, xr.Variable]
    of_row: Ints
    id_name: Hashable | None = None

    @property
    def size(self) -> int:
        return int(self.of_row.max()) + 1


def points_dataset(table: pd.DataFrame, layout: TableLayout | None = None) -> xr.Dataset:
    """The places in a table: each row of a list of points, or each station of a long table."""
    if layout is None:
        table, layout = columns.tidy(table), TableLayout()
    require_rows(table)
    table = with_angles_joined(table)
    when = columns.replicate_columns(table, layout.replicate, layout.spelling)
    places = find_stations(table, layout, when)
    return xr.Dataset(coords=places.coords | descriptions(table, places, layout.spelling))


def require_rows(table: pd.DataFrame) -> None:
    if not len(table):
        raise ValueError("The table holds no data: it has no rows below its header.")


def require_distinct(labels: ArrayLike, what: str) -> None:
    index = pd.Index(labels)
    if index.has_duplicates:
        raise ValueError(
            f"{what} {listed(index[index.duplicated()], 3)} occurs more than once. Keep one, or "
            "name the columns that tell the rows apart with replicate= and station=."
            f"{clock_change(index[index.duplicated()][0])}"
        )


def filled(column: pd.Series) -> pd.Series:
    if (empty := blank(column)).any():
        raise ValueError(
            f"The column {column.name!r} is empty at {where(column, np.argmax(empty))}. Fill it "
            "in, or delete the row."
        )
    return column


def find_stations(table: pd.DataFrame, layout: TableLayout, when: list[Hashable]) -> Axis:
    """The stations of a table that has coordinates, in the order in which they first appear.

    Along the tracks of platforms that move, each row is a location of its own.
    """
    if (found := columns.coordinate_columns(table.columns)) is None:
        error = no_coordinates(table.columns)
        raise ValueError(f"{error} If they are in a second table, pass it as stations=.")
    names = list(found[1:])
    pair = pd.DataFrame({name: read_coordinate(table[name], layout.spelling) for name in names})
    id_name = _id_column(table, layout, pair, when)
    ids = None if id_name is None else filled(table[id_name]).to_numpy()
    if when and ids is not None and are_tracks(pair, ids):
        return _location_per_row(pair, id_name, ids)
    of_row: Ints
    if not when:
        of_row = np.arange(len(table))
    elif ids is None:
        of_row = position_numbers(pair)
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
    coords: dict[Hashable, xr.Variable] = {
        name: xr.Variable(dim, points[name].to_numpy(), length_unit(name)) for name in names
    }
    if ids is not None:
        coords[dim] = xr.Variable(dim, ids[np.unique(of_row, return_index=True)[1]])
    return Axis(dim, coords, of_row, id_name)


def _location_per_row(pair: pd.DataFrame, id_name: Hashable | None, ids: np.ndarray | None) -> Axis:
    dim = "location"
    coords: dict[Hashable, xr.Variable] = {
        name: xr.Variable(dim, pair[name].to_numpy(copy=True), length_unit(name)) for name in pair
    }
    if ids is not None:
        coords["station" if id_name == dim else id_name] = xr.Variable(dim, ids.copy())
    return Axis(dim, coords, np.arange(len(pair)), id_name)


def survey_rows(places: Axis) -> Axis | None:
    """A location for each row, if the places are those of a survey that repeats some positions."""
    if places.id_name is not None or places.size == len(places.of_row):
        return None
    pair = pd.DataFrame({name: x.values[places.of_row] for name, x in places.coords.items()})
    return _location_per_row(pair, None, None) if is_survey(pair) else None


def _varies(column: pd.Series, first_of_row: Ints) -> bool:
    """Whether any row's entry differs from that in the first row of its place."""
    codes = pd.factorize(column)[0]
    return bool((codes != codes[first_of_row]).any())


def _id_column(
    table: pd.DataFrame, layout: TableLayout, pair: pd.DataFrame, when: list[Hashable]
) -> Hashable | None:
    """The column of station ids. If places recur over time, one that never does numbers rows."""
    if layout.station is not None:
        return columns.named(table, layout.station, "station")[0]
    names = columns.id_columns(table)
    if when and any(table[name].is_unique for name in names):
        visits = pd.concat([pair, table[when].reset_index(drop=True)], axis=1).drop_duplicates()
        if len(visits) > len(pair.drop_duplicates()):
            names = [name for name in names if not table[name].is_unique]
    return names[0] if names else None


def descriptions(
    table: pd.DataFrame, places: Axis, spelling: Spelling, skip: Collection[Hashable] = ()
) -> dict[Hashable, xr.Variable]:
    """The other columns that hold one entry a station, as coordinates."""
    first = np.unique(places.of_row, return_index=True)[1]
    coords: dict[Hashable, xr.Variable] = {}
    for name in table.columns:
        if name in skip or name in places.coords or name == places.dim or "unnamed" in words(name):
            continue
        if not isinstance(name, str) or _varies(table[name], first[places.of_row]):
            continue
        column = table[name].iloc[first]
        entries = column.to_numpy()
        if places.dim in places.coords and np.array_equal(entries, places.coords[places.dim]):
            continue
        if holds_numbers(column, spelling):
            marks = [mark for mark in spelling.missing_numbers if mark]  # A height of 0 is real.
            with suppress(ValueError):  # A description may stay as text.
                entries = without(to_numbers(column.to_frame(), spelling)[:, 0], marks)
        coords[name] = xr.Variable([places.dim], entries)
    return coords
