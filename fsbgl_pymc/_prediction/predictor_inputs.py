"""Read `predictors=`: for training, and later in the terms of the training."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from .._aliases import FieldsLike
from .._data import Fields, as_fields, neighbours, read_places, units
from .._data.datasets import field_names, pick_variable
from .._data.dating import with_bounds_of
from .._data.pairing import Series, level_positions
from .._mean.predictors import Level, PredictorRegression
from .._types import warn
from .inputs import ChunkReader, positions_for

PredictorsLike: TypeAlias = FieldsLike | Sequence[FieldsLike]
"""Fields, a Dataset of several variables, or a list of those, each on its own places."""


def as_series(source: FieldsLike | Fields, what: str) -> Series:
    """Fields as an array whose values have not been read."""
    if isinstance(source, Fields):
        source = source.to_xarray()
    elif isinstance(source, pd.DataFrame):
        source = as_fields(source)
    elif isinstance(source, xr.Dataset):
        source = pick_variable(source)
    elif not isinstance(source, xr.DataArray):
        raise TypeError(
            f"Expected an xarray.DataArray, a Dataset or a station table for {what}, not a "
            f"{type(source).__name__}. Wrap an array with as_fields(values, lon=..., lat=...); "
            "read a file with open_fields."
        )
    try:
        spatial = read_places(source).dims
    except ValueError as error:
        raise ValueError(f"In {what}: {error}") from None
    return Series(what, source, tuple(dim for dim in source.dims if dim not in spatial))


def listed(predictors: PredictorsLike) -> list[Series]:
    """One for each array, and for each variable of a Dataset."""
    sources: list[FieldsLike] = []
    for entry in predictors if isinstance(predictors, list | tuple) else [predictors]:
        if isinstance(entry, xr.Dataset):
            sources += _variables_of(entry)
        else:
            sources.append(entry)
    if not sources:
        raise ValueError("`predictors` holds no fields. Give at least one, or leave it out.")
    names = [getattr(source, "name", None) for source in sources]
    return [as_series(source, _called(names, k)) for k, source in enumerate(sources)]


def _variables_of(dataset: xr.Dataset) -> list[xr.DataArray]:
    """Its fields, which may lie on several grids."""
    found = []
    for name, array in dataset.data_vars.items():
        own = dataset.drop_dims([dim for dim in dataset.dims if dim not in array.dims])
        with suppress(ValueError):  # it has no places, as the bounds of a time have none
            if name in field_names(own):
                found.append(with_bounds_of(pick_variable(own, name), dataset))
    replicated = [array for array in found if array.ndim > len(read_places(array).dims)]
    return replicated or [pick_variable(dataset, name) for name in field_names(dataset)]


def _called(names: Sequence[Hashable], position: int) -> str:
    name = names[position]
    if name is not None and names.count(name) == 1:
        return f"the predictor {name!r}"
    return f"predictor {position + 1}" if len(names) > 1 else "the predictor"


def levels_of(one: Series, replicates: Sequence[Hashable]) -> list[tuple[Level, ...]]:
    """Every combination along the dimensions that are neither spatial nor among `replicates`."""
    dims, indexes = [dim for dim in one.dims if dim not in replicates], one.array.indexes
    return [
        tuple(
            Level(dim, k, indexes[dim][k] if dim in indexes else None, _unit(one, dim))
            for dim, k in zip(dims, positions, strict=True)
        )
        for positions in np.ndindex(*(one.array.sizes[dim] for dim in dims))
    ]


def _unit(one: Series, dim: Hashable) -> str | None:
    return units.stated(one.array[dim].attrs.get("units"))


def at_levels(one: Series, levels: Sequence[Level]) -> Series:
    """One variable of an array: by its labels, or by position where there are none."""
    for level in levels:
        dim, one = level.dim, one.expanded([level.dim])
        size, index = one.array.sizes.get(dim, 0), one.array.indexes.get(dim)
        if index is None or level.label is None:
            found = [level.position] if level.position < size else []
        else:
            found = level_positions(one.array[dim], level.label, level.units)
        if not found:
            there = (
                "" if index is None else f" It has {list(index)} {_unit(one, dim) or ''}".rstrip()
            )
            raise ValueError(
                f"The fit uses {one.what} at {level}, which is not there. Give it every level that "
                f"it had in training, with the same labels or with their units stated.{there}"
            )
        array = one.array.isel({dim: level.position if level.position in found else found[0]})
        one = replace(one, array=array, dims=tuple(d for d in one.dims if d != dim))
    return one


def needed(regression: PredictorRegression) -> str:
    """The predictors of a fit, for a message."""
    return ", ".join("one with no name" if x is None else repr(x) for x in regression.names)


def select(
    regression: PredictorRegression, predictors: PredictorsLike, argument: str = ""
) -> list[Series]:
    """One for each of the regression's variables. Arrays go by name, or in order if unnamed."""
    offered, wanted = listed(predictors), regression.names
    names = [one.array.name for one in offered]
    if all(names.count(name) >= wanted.count(name) for name in wanted):
        places = {name: iter([k for k, x in enumerate(names) if x == name]) for name in wanted}
        order = [next(places[name]) for name in wanted]
    elif len(names) == len(wanted) and all(
        a == b or None in (a, b) for a, b in zip(names, wanted, strict=True)
    ):
        order = list(range(len(names)))
    else:
        raise ValueError(
            f"The fit needs the predictors {needed(regression)}, and was given {names}"
            f"{argument and f' as {argument}'}. Pass those of the training, under the same names."
        )
    if unused := [one.what for k, one in enumerate(offered) if k not in order]:
        warn(f"The fit was not trained on {' or '.join(unused)}, and leaves it out.")
    return [at_levels(offered[order[v.source]], v.levels) for v in regression.variables]


def stored(training: Fields, one: Series, ours: str | None) -> tuple[xr.Variable, ChunkReader]:
    """A variable's cells, replicates first; and their reader, which gives the units `ours`."""
    array, places = one.array, positions_for(training, one.array, one.what)
    factor = units.conversion(array.attrs.get("units"), ours, one.what)
    read = ChunkReader(places, dict(array.attrs), dict(array.encoding), factor, one.what)
    return array.variable.transpose(*one.dims, *places.dims), read


def with_neighbours(
    series: Sequence[Series], steps: Sequence[float | None], sides: Sequence[int]
) -> list[Series]:
    """The variables, and then all of them again a step before (-1) or after (1), for each side.

    They are shifted before they are paired, so a time that is not itself wanted is a neighbour too.
    """
    offsets = [step and side * step for side in sides for step in steps]
    return [*series, *map(neighbours.shifted, cycle(series), offsets)]
