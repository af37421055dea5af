"""Terms of a model that may differ from place to place: the mean, the scale and the nugget."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from .._data import Fields, Places, read_places
from .._maps.surface import interpolator, match
from .covariances import as_float


@dataclass(frozen=True)
class ByPlace:
    """A tensor that already has one value for each of the fields' distinct places, in order."""

    values: Any


@dataclass(frozen=True, eq=False)
class Varying:
    """A scalar, a function of (n, 2) points, a map, or an array laid out like the fields."""

    name: str
    value: Any
    fields: Fields

    def at(self, places: Places) -> Any:
        """A tensor that is 0-d or has one value for each place; the mean may have a row each."""
        value, known = self.value, self.fields.places
        if isinstance(value, xr.DataArray) and _is_map(value, self.fields):
            value = interpolator(value)
        if callable(value) and not isinstance(value, pt.TensorVariable):
            result = as_float(value(places.points.copy()))
            if result.ndim > 1 or result.type.shape not in ((), (None,), (len(places),)):
                raise ValueError(
                    f"`{self.name}` must return one value for each of the {len(places)} points, "
                    f"not the shape {result.type.shape}."
                )
            return result
        own = self._by_place(value)
        if not own.ndim or places is known:
            return own
        index = match(known.geometry, known.points, places.points)
        if index.min() >= 0:
            return own[..., index]
        if self.name == "mu":
            raise ValueError(
                "`mu` is an array, so it is known only at the observed places. To predict "
                "elsewhere give it as a function of (n, 2) points; fs.interpolator makes one of a "
                "map."
            )
        distances, near = known.geometry.neighbours(known.points, places.points, 4)
        weights = 1 / (distances + 1e-9 * distances[:, -1:] + 1e-100) ** 2
        return (own[near] * (weights / weights.sum(axis=1, keepdims=True))).sum(axis=1)

    def _by_place(self, value: Any) -> Any:
        if isinstance(value, ByPlace):
            return as_float(value.values)
        places, replicates = self.fields.places, self.fields.replicates
        dims, spatial = (*replicates.dims, *places.dims), places.index.shape
        order = replicates.order if set(replicates.order) == set(dims) else dims
        if isinstance(value, xr.DataArray) and set(value.dims) <= set(places.dims):
            return as_float(places.align(value) if value.ndim else value.values)
        if isinstance(value, xr.DataArray):
            value = value.broadcast_like(self.fields.to_xarray()).transpose(*order).values
        tensor = as_float(value)
        if not tensor.ndim:
            return tensor
        if tensor.type.shape == (places.index.size,):
            return tensor[places.cell_of_point]
        shape, given = spatial, tensor.type.shape
        if self.name == "mu" and len(spatial) < tensor.ndim <= len(dims):
            shape = (*replicates.shape, *spatial)
            tensor = pt.atleast_Nd(tensor, n=len(dims)).transpose(
                [order.index(dim) for dim in dims]
            )
        sizes = zip(tensor.type.shape[::-1], shape[::-1], strict=False)
        if tensor.ndim > len(shape) or any(ours not in (None, 1, theirs) for ours, theirs in sizes):
            raise ValueError(
                f"`{self.name}` has the shape {given}, which does not fit fields of "
                f"{replicates.count} replicates on places of shape {spatial}."
            )
        rows = () if shape == spatial else (replicates.count,)
        flat = pt.broadcast_to(tensor, shape).reshape((*rows, places.index.size))
        return flat[..., places.cell_of_point]


def _is_map(value: xr.DataArray, fields: Fields) -> bool:
    """Whether an array has places of its own, and no replicates."""
    try:
        places = read_places(value)
    except ValueError:
        return False
    return value.size == places.index.size and not np.array_equal(
        places.points, fields.places.points
    )
