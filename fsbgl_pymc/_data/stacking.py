"""Several variables as one set of fields, in which a site is a place and a variable.

The variables lie side by side, in order. Each point gains a last coordinate, the number of its
variable. If all have the same cells, those gain a first dimension, "variable". Otherwise they are
listed along one, "site".
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import xarray as xr

from .._types import Ints
from .fields import Fields
from .matching import match_places
from .places import Places, Replicates

SITE, VARIABLE = "site", "variable"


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
