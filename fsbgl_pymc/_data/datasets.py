"""Choose the fields among the variables of a Dataset."""

from collections.abc import Hashable

import xarray as xr

from .grids.names import cell_bounds, find_coordinates, listed, no_coordinates


def pick_variable(dataset: xr.Dataset, variable: Hashable | None = None) -> xr.DataArray:
    """The named variable, or else the only one that holds fields, with its coordinates."""
    if variable is not None and variable not in dataset.data_vars:
        raise ValueError(
            f"There is no variable {variable!r}. Choose from {listed(dataset.data_vars)}."
        )
    variables = dict(dataset.variables)
    helpers = [name for name, v in variables.items() if "grid_mapping_name" in v.attrs]
    if variable is not None:
        dims = set(variables[variable].dims)
        variables = {n: v for n, v in variables.items() if set(v.dims) <= dims and n != variable}
    if (found := find_coordinates(variables)) is None:
        raise no_coordinates(variables)
    dataset = dataset.set_coords([*found[1:], *helpers])
    if variable is not None:
        return dataset[variable]

    spatial = {dim for name in found[1:] for dim in variables[name].dims}
    bounds = cell_bounds(variables)
    choices = [
        name
        for name, array in dataset.data_vars.items()
        if name not in bounds and spatial <= set(array.dims) and array.dtype.kind in "fiu"
    ]
    # Beside replicated fields, a variable with one value a place is a mask, an area or a height.
    choices = [name for name in choices if variables[name].ndim > len(spatial)] or choices
    if not choices:
        raise ValueError("There are coordinates but no data: no numeric variable lies on them.")
    if len(choices) > 1:
        raise ValueError(
            f"Several variables could be the fields: {listed(choices, 40)}. Choose one, as in "
            f"variable={choices[0]!r} for a file or dataset[{choices[0]!r}]."
        )
    return dataset[choices[0]]
