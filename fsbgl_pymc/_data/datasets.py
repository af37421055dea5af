"""Choose the fields among the variables of a Dataset."""

from collections.abc import Hashable, Sequence

import xarray as xr

from . import meshes, series
from .dating import with_bounds_of
from .grids.names import cell_bounds, find_coordinates, listed, no_coordinates
from .grids.systems import is_grid_mapping, named_mappings
from .stamps import merged


def pick_variable(
    dataset: xr.Dataset, variable: Hashable | None = None, missing: Sequence[float] = ()
) -> xr.DataArray:
    """The named variable, or else the only one that holds fields, with its coordinates.

    Stations that each have their own times are put on one axis, for which their values are
    loaded and the marks in `missing` applied. Nothing else is loaded.
    """
    if variable is None:
        variable = _only(field_names(dataset))
    dataset = _located(dataset, variable)
    if (found := series.find(dataset, variable)) is not None:
        return merged(found.aligned(dataset, variable, missing))
    return with_bounds_of(dataset[variable], dataset)


def pick_places(dataset: xr.Dataset, variable: Hashable | None = None) -> xr.Dataset | xr.DataArray:
    """Something with the spatial coordinates of a variable, or of the whole Dataset."""
    if variable is None and not meshes.topologies(dataset):
        return dataset
    if variable is None:
        return meshes.places(dataset)
    dataset = _located(dataset, variable)
    if series.ragged_dims(dataset).keys() & set(dataset[variable].dims):
        return dataset
    return dataset[variable]


def field_names(dataset: xr.Dataset) -> list[Hashable]:
    """The numeric variables that lie on the spatial coordinates."""
    variables = dict(dataset.variables)
    skipped = cell_bounds(variables) | series.bookkeeping(dataset) | meshes.bookkeeping(dataset)
    names = [n for n, v in dataset.data_vars.items() if n not in skipped and v.dtype.kind in "fiu"]
    if on_meshes := [name for name in names if meshes.location(dataset, name)]:
        return [name for name in on_meshes if variables[name].ndim > 1] or on_meshes
    pair = _coordinates(variables)
    names = [name for name in names if name not in pair]
    if ragged := [n for n in names if series.ragged_dims(dataset).keys() & set(variables[n].dims)]:
        return ragged
    spatial = {dim for name in pair for dim in variables[name].dims}
    names = [name for name in names if spatial <= set(variables[name].dims)]
    # Beside replicated fields, a variable with one value a place is a mask, an area or a height.
    return [name for name in names if variables[name].ndim > len(spatial)] or names


def _only(choices: list[Hashable]) -> Hashable:
    if not choices:
        raise ValueError("There are coordinates but no data: no numeric variable lies on them.")
    if len(choices) > 1:
        raise ValueError(
            f"Several variables could be the fields: {listed(choices, 40)}. Choose one, as in "
            f"variable={choices[0]!r} for a file or dataset[{choices[0]!r}]."
        )
    return choices[0]


def _coordinates(variables: dict[Hashable, xr.Variable]) -> tuple[Hashable, ...]:
    if (found := find_coordinates(variables)) is None:
        raise no_coordinates(variables)
    return found[1:]


def _located(dataset: xr.Dataset, variable: Hashable) -> xr.Dataset:
    """The Dataset with a variable's positions and its own grid mapping among the coordinates."""
    if variable not in dataset.data_vars:
        raise ValueError(
            f"There is no variable {variable!r}. Choose from {listed(dataset.data_vars)}."
        )
    if meshes.location(dataset, variable):
        dataset = meshes.with_positions(dataset, variable)
    array, stations = dataset[variable], series.ragged_dims(dataset)
    dims = {*array.dims, *(stations[dim] for dim in array.dims if dim in stations)}
    variables = {n: v for n, v in dataset.variables.items() if set(v.dims) <= dims}
    del variables[variable]
    mappings = [name for name, v in dataset.variables.items() if is_grid_mapping(v)]
    named = [name.rpartition("/")[2] for name in named_mappings(array)]
    own = [name for name in mappings if name in named] or mappings
    dataset = dataset.drop_vars([name for name in mappings if name not in own])
    return dataset.set_coords([*_coordinates(variables), *own])
