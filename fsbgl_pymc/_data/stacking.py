"""Several variables as one set of fields, in which a site is a place and a variable.

The variables lie side by side, in order. Each point gains a last coordinate, the number of its
variable. If all have the same cells, those gain a first dimension, "variable". Otherwise they are
listed along one, "site".
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._types import Ints
from .arrays import as_fields
from .datasets import field_names, pick_variable
from .fields import Fields
from .grids.names import listed
from .matching import match_places
from .places import Places, Replicates
from .reading import read_places

T = TypeVar("T")

SITE, VARIABLE = "site", "variable"
MOST_VARIABLES = 20


def variables_in(source: object) -> dict[str, xr.DataArray] | None:
    """The arrays of a Dataset or a mapping, by name. None for anything else."""
    if isinstance(source, xr.Dataset):
        return {str(name): pick_variable(source, name) for name in field_names(source)}
    if not isinstance(source, Mapping):
        return None
    found = {}
    for name, value in source.items():
        if isinstance(value, pd.DataFrame):
            value = as_fields(value)
        if not isinstance(value, xr.DataArray):
            raise TypeError(
                "A mapping of fields holds a DataArray or a station table for each variable, and "
                f"{name!r} is a {type(value).__name__}. Wrap an array with as_fields."
            )
        found[str(name)] = value.rename(name)
    return found


def require_supported(names: Sequence[str]) -> None:
    if len(names) > MOST_VARIABLES:
        raise ValueError(
            f"There are {len(names)} variables, and one model takes at most {MOST_VARIABLES}, "
            "since each pair has correlations of its own. Fit groups of related variables, as in "
            f"dataset[{list(names[:2])}]."
        )
    if odd := [name for name in names if "/" in name or "::" in name or not name]:
        raise ValueError(
            f"A variable's name is also that of its parameters, so it cannot be {odd[0]!r}. Rename "
            "it, without '/' or '::'."
        )


def said_of(name: Hashable, message: str) -> str:
    return f"For {name!r}: {message}"


@contextmanager
def about(name: str) -> Iterator[None]:
    """Name the variable in an error that is raised while it is read or fitted."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) in (ValueError, TypeError):
            error.args = (said_of(name, str(error)),)
        raise


def is_by_variable(value: object, names: Sequence[str]) -> bool:
    """Whether an argument is a mapping from variables, and not itself one value."""
    plain = isinstance(value, Mapping) and not isinstance(value, xr.Dataset)
    return plain and any(str(key) in names for key in value)  # type: ignore[attr-defined]


def by_variable(
    value: T | Mapping[str, T], names: Sequence[str], what: str, default: T
) -> dict[str, T]:
    """An argument that is one value for all the variables, or a mapping from some of them."""
    if not isinstance(value, Mapping) or isinstance(value, xr.Dataset):
        return dict.fromkeys(names, value)  # type: ignore[arg-type]
    named = {str(name): x for name, x in value.items()}
    require_among(named, names, f"`{what}`")
    return {name: named.get(name, default) for name in names}


def require_among(named: Mapping[str, object], names: Sequence[str], what: str) -> None:
    if unknown := [name for name in named if name not in names]:
        raise ValueError(
            f"{what} names {listed(unknown)}, and the variables are {listed(names)}. Correct the "
            "name, or leave it out."
        )


def replicate_dims(array: xr.DataArray) -> list[Hashable]:
    spatial = read_places(array).dims
    return [dim for dim in array.dims if dim not in spatial]


def on_same_replicates(
    arrays: Mapping[str, xr.DataArray], what: str, join: str = "outer"
) -> dict[str, xr.DataArray]:
    """With the same replicate dimensions, in one order, and the same labels along them."""
    own = {name: replicate_dims(array) for name, array in arrays.items()}
    first, dims = next(iter(own.items()))
    for name, other in own.items():
        if set(other) != set(dims):
            raise ValueError(
                f"In {what}, {first!r} has its replicates along {dims}, and {name!r} along "
                f"{other}. Give all variables the same ones. A map that never changes belongs in "
                "`terrain`."
            )
    spatial = {dim for array in arrays.values() for dim in array.dims} - set(dims)
    try:
        aligned = xr.align(*arrays.values(), join=join, exclude=spatial, copy=False)  # type: ignore[call-overload]
    except ValueError as error:
        raise ValueError(
            f"The variables in {what} cannot be paired along {dims}: {error}. Give them the same "
            "fields, or labels that tell which belong together."
        ) from None
    found = {}
    for (name, before), array in zip(arrays.items(), aligned, strict=True):
        array = array if own[name] == dims else array.transpose(*dims, ...)
        found[name] = array.copy(deep=False)
        found[name].encoding = before.encoding
    return found


def _same(a: Mapping[Hashable, xr.Variable], b: Mapping[Hashable, xr.Variable]) -> bool:
    return a.keys() == b.keys() and all(a[name].equals(b[name]) for name in a)


def stack_places(parts: Mapping[str, Places]) -> Places:
    each, first = list(parts.values()), next(iter(parts.values()))
    starts = np.cumsum([0, *map(len, each)])
    points = [np.column_stack([x.points, np.full(len(x), k)]) for k, x in enumerate(each)]
    index = [np.where(x.index < 0, -1, x.index + k) for x, k in zip(each, starts, strict=False)]
    geometry = replace(first.geometry, variables=len(each))
    whole = partial(Places, geometry, np.vstack(points), terrain=first.terrain, parts=tuple(each))
    if all(
        (x.dims, x.index.shape) == (first.dims, first.index.shape) and _same(x.coords, first.coords)
        for x in each
    ):
        coords = first.coords | {VARIABLE: xr.Variable(VARIABLE, list(parts))}
        return whole(np.array(index), (VARIABLE, *first.dims), coords, first.stacked)
    labels = xr.Variable(SITE, np.repeat(list(parts), [x.size for x in index]))
    return whole(np.concatenate([x.ravel() for x in index]), (SITE,), {VARIABLE: labels})


def are_same(a: Replicates, b: Replicates) -> bool:
    """Whether they have the same dimensions and labels."""
    labels = [{dim: x.coords[dim] for dim in x.dims if dim in x.coords} for x in (a, b)]
    return (a.dims, a.shape) == (b.dims, b.shape) and _same(*labels)


def shared_replicates(each: Sequence[Replicates]) -> Replicates:
    """Without the coordinates that belong to some variables only, as a height may."""
    first = each[0]
    coords = {
        name: coord
        for name, coord in first.coords.items()
        if all(name in x.coords and x.coords[name].equals(coord) for x in each)
    }
    return replace(first, coords=coords)


def stack_fields(parts: Mapping[str, Fields]) -> Fields:
    """They must have the same replicates."""
    replicates = shared_replicates([x.replicates for x in parts.values()])
    places = stack_places({name: x.places for name, x in parts.items()})
    values = np.hstack([x.values for x in parts.values()])
    return Fields(values, places, replicates, variables={k: x.attrs for k, x in parts.items()})


def require_one_system(parts: Mapping[str, Fields]) -> None:
    (name, first), *others = parts.items()
    for other, fields in others:
        ours, theirs = first.places, fields.places
        if ours.geometry != theirs.geometry or not np.array_equal(
            match_places(ours, theirs, repr(other)).points[:, :2], theirs.points[:, :2]
        ):
            raise ValueError(
                f"{name!r} and {other!r} lie in different coordinate systems or units. Give them "
                "the same one, such as longitude and latitude."
            )


def split_cells(places: Places, cells: np.ndarray) -> list[np.ndarray]:
    """From an array that ends in the shape of some sites to one for each variable's places."""
    if not places.parts:
        return [cells]
    leading = cells.shape[: cells.ndim - places.index.ndim]
    if places.dims[0] == VARIABLE:
        return [cells[(slice(None),) * len(leading) + (k,)] for k in range(len(places.parts))]
    runs = pairwise(np.cumsum([0, *(x.index.size for x in places.parts)]).tolist())
    each = zip(runs, places.parts, strict=True)
    return [cells[..., slice(*run)].reshape(*leading, *x.index.shape) for run, x in each]


def columns_of(places: Places) -> list[tuple[slice, Places]]:
    """Each variable's run of the points, and its own places. One variable has them all."""
    parts = places.parts or (places,)
    runs = pairwise(np.cumsum([0, *map(len, parts)]).tolist())
    return [(slice(*run), part) for run, part in zip(runs, parts, strict=True)]


def variables_at(places: Places) -> Iterator[tuple[int, Ints, Places]]:
    """The number, the rows and the places of each variable that has any among some sites."""
    for k, rows in enumerate(places.geometry.rows_by_variable(places.points)):
        if places.parts:
            yield k, rows, places.parts[k]
        elif len(rows):
            own = places.take(rows)
            yield k, rows, replace(own, geometry=own.geometry.of_one, points=own.points[:, :-1])


def unstack(fields: Fields) -> list[Fields]:
    """Each variable's own fields. One variable is returned as it is."""
    if not fields.variables:
        return [fields]
    each = zip(columns_of(fields.places), fields.variables.items(), strict=True)
    return [
        Fields(fields.values[:, columns], places, fields.replicates, name, attrs)
        for (columns, places), (name, attrs) in each
    ]


def training_variables(source: object, terrain: Sequence[str]) -> dict[str, xr.DataArray] | None:
    """The arrays of a source that has several variables, on the same replicates; or else None."""
    if isinstance(source, xr.Dataset):
        source = source.set_coords([name for name in terrain if name in source.data_vars])
        if len(field_names(source)) < 2:
            return None
    if (arrays := variables_in(source)) is None:
        return None
    if not arrays:
        raise ValueError("The mapping holds no fields. Give it an array for each variable.")
    require_supported(list(arrays))
    return on_same_replicates(arrays, "the fields")
