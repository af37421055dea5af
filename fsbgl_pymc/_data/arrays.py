"""Fields from what is already in memory: plain arrays and DataFrames."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .tables import columns
from .tables.cells import Marks, Spelling, as_marks
from .tables.layouts import table_fields
from .tables.stations import TableLayout, points_dataset
from .values import decode, unmasked


def as_fields(
    values: ArrayLike | pd.DataFrame,
    *,
    lon: ArrayLike | None = None,
    lat: ArrayLike | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    missing: Marks = None,
    variable: columns.Names = None,
    station: Hashable | None = None,
    replicate: columns.Names = None,
    stations: pd.DataFrame | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> xr.DataArray:
    """Make fields from an array and its coordinates, or from a station table.

    Parameters
    ----------
    values : array or DataFrame
        An array of shape (replicate, location) or (replicate, lat, lon), with or without the
        first axis, in which NaN or a mask marks what is missing. Or a station table: long, with
        a row for each station and replicate, or wide.
    lon, lat, x, y : array, optional
        An array's coordinates: `lon` and `lat` in degrees on the sphere, or `x` and `y` on the
        plane. They hold one entry a location, or are the axes of a grid, or are 2-D.
    missing : number, str or a list of them, optional
        Further marks for a missing value, such as -9999.
    variable : str or list of str, optional
        A table's column of values, or its columns that are each a replicate.
    station, replicate : str, optional
        A table's column of station ids, and its column (or list of columns) that tells
        replicates apart. Columns with the usual names are found without help.
    stations : DataFrame, optional
        The stations' ids and coordinates, for a table that has no coordinates.
    decimal, dayfirst, date_format : optional
        How to read a table's text, as in `open_fields`.

    Returns
    -------
    xarray.DataArray

    Examples
    --------
    >>> as_fields([[1.0, 2.0, 4.0], [2.0, 3.0, 3.0]], lon=[0, 10, 20], lat=[50, 52, 51]).dims
    ('replicate', 'location')
    """
    spelling = Spelling(as_marks(missing), decimal, dayfirst, date_format)
    given = {k: v for k, v in {"lon": lon, "lat": lat, "x": x, "y": y}.items() if v is not None}
    if isinstance(values, pd.DataFrame) and not given:
        sites = None
        if stations is not None:
            if not isinstance(stations, pd.DataFrame):
                raise TypeError("stations= must be a DataFrame. Read files with open_fields.")
            sites = points_dataset(columns.tidy(stations), TableLayout(None, station, [], spelling))
        layout = TableLayout(variable, station, replicate, spelling)
        return table_fields(columns.tidy(values), layout, sites)

    refuse_options(
        "an array",
        variable=variable,
        station=station,
        replicate=replicate,
        stations=stations,
        decimal=decimal,
        dayfirst=dayfirst,
        date_format=date_format,
    )
    if set(given) not in ({"lon", "lat"}, {"x", "y"}):
        raise ValueError(
            "Give the coordinates as lon= and lat= (the sphere) or as x= and y= (the plane), not "
            f"{' and '.join(given) or 'nothing'}."
        )
    if any(isinstance(coordinate, str) for coordinate in given.values()):
        raise TypeError(
            "Coordinates are arrays, not names. In a table, call the columns lon and lat, or x "
            "and y: table.rename(columns=...)."
        )
    attrs, encoding = getattr(values, "attrs", {}), getattr(values, "encoding", {})
    array, attrs = decode(unmasked(values), attrs, "The values", encoding, spelling.missing_numbers)
    dims, coords = _layout(array.shape, {name: unmasked(c) for name, c in given.items()})
    extra = array.ndim - len(dims)
    leading = ["replicate"] if extra == 1 else [f"replicate_{i}" for i in range(extra)]
    return xr.DataArray(array, coords, [*leading, *dims], attrs=attrs)


def refuse_options(kind: str, **options: object) -> None:
    """Raise if an option that only tables have was given for another kind of input."""
    if given := [f"{name}=" for name, value in options.items() if value is not None]:
        raise ValueError(f"{', '.join(given)} applies to a station table, not to {kind}.")


def _layout(
    shape: tuple[int, ...], given: dict[str, np.ndarray]
) -> tuple[tuple[str, ...], Mapping[str, object]]:
    """The spatial dimensions, which end `shape`, and the coordinates on them."""
    (across, a), (up, b) = given.items()
    if a.ndim == b.ndim == 1:
        listed = a.shape == b.shape == shape[-1:]
        # A square array is n replicates at n stations: a square grid has a third axis.
        if listed and (len(shape) < 3 or shape[-2] != len(a)):
            if shape == (len(a), len(a)) and len(a) > 3 and _is_axis(a) and _is_axis(b):
                raise ValueError(
                    f"Values of shape {shape} may be one field on a grid, or replicates along a "
                    f"line. For a grid pass values[None]; for a line, build the DataArray."
                )
            return ("location",), {across: ("location", a), up: ("location", b)}
        for dims in ((up, across), (across, up)):
            if shape[-2:] == tuple(len(given[dim]) for dim in dims):
                return dims, given
    elif a.ndim == 2 and a.shape == b.shape == shape[-2:]:
        return ("row", "column"), {name: (("row", "column"), c) for name, c in given.items()}
    hint = " Try values.T." if a.shape == b.shape == shape[:1] else ""
    raise ValueError(
        f"The shapes do not match: values {shape}, {across} {a.shape}, {up} {b.shape}. Values "
        f"must be (replicate, location), or (replicate, {up}, {across}) on a grid.{hint}"
    )


def _is_axis(coordinate: np.ndarray) -> bool:
    steps = np.diff(coordinate.astype(np.float64))
    return bool((steps > 0).all() or (steps < 0).all())
