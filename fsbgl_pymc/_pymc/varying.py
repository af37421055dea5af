"""Terms of a model that may differ from place to place: the mean, the scale and the nugget."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from .._data import Fields, Places, read_places
from .._data.matching import match_places
from .._data.stacking import unstack, variables_at
from .._data.units import stated
from .._data.variables import by_variable
from .._maps.maps import in_units, match_surface
from .._maps.surface import Surface, interpolator, match
from .._maps.terrain import identifier
from .covariances import as_float


@dataclass(frozen=True)
class ByPlace:
    """A tensor that already has one value for each of the fields' distinct places, in order."""

    values: pt.TensorVariable


@dataclass(frozen=True)
class ByVariable:
    """A tensor with one value for each of several variables."""

    values: pt.TensorVariable


@dataclass(frozen=True, eq=False)
class Varying:
    """A scalar, a function of (n, 2) points, a map, or an array laid out like the fields.

    For several variables it is one such for all of them, or a mapping from their names.
    """

    name: str
    value: object
    fields: Fields

    @cached_property
    def _matched(self) -> object:
        """The value in the fields' coordinate system, and in their units if it shares those."""
        value, places, what = self.value, self.fields.places, f"`{self.name}`"
        unit = stated(self.fields.attrs.get("units")) if self.name in ("mu", "errors") else None
        if isinstance(value, xr.DataArray) and _is_map(value, places, what):
            value = interpolator(value)
        if isinstance(value, Surface):
            return match_surface(value, places, what, unit, difference=self.name == "errors")
        if isinstance(value, xr.DataArray):
            return in_units(value, unit, what, difference=self.name == "errors")
        return value

    def at(self, places: Places) -> pt.TensorVariable:
        """A tensor that is 0-d or has one value for each place; the mean may have a row each."""
        if isinstance(self.value, ByVariable):
            return self.value.values[places.geometry.variable_of(places.points)]
        if self.fields.variables and not isinstance(self.value, ByPlace | Real):
            return self._of_each(places)
        value, known = self._matched, self.fields.places
        if callable(value) and not isinstance(value, pt.TensorVariable):
            result = as_float(self._call(value, places))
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
                "map. Or pass its values there as `mu` to gp.conditional or gp.posterior."
            )
        distances, near = known.geometry.neighbours(known.points, places.points, 4)
        weights = 1 / (distances + 1e-9 * distances[:, -1:] + 1e-100) ** 2
        return (own[near] * (weights / weights.sum(axis=1, keepdims=True))).sum(axis=1)

    @cached_property
    def _parts(self) -> list["Varying"]:
        names, value = list(self.fields.variables), self.value
        each = by_variable(value, names, self.name, float(self.name == "scale")).values()
        return [Varying(self.name, *x) for x in zip(each, unstack(self.fields), strict=True)]

    def _of_each(self, sites: Places) -> pt.TensorVariable:
        each = [(rows, self._parts[k].at(own)) for k, rows, own in variables_at(sites)]
        leading = self.fields.values.shape[: max(x.ndim for _, x in each) // 2]
        runs = [x * np.ones((*leading, len(rows))) for rows, x in each]
        order = np.argsort(np.concatenate([rows for rows, _ in each]))
        return pt.concatenate(runs, axis=-1)[..., order]

    def _call(
        self, function: Callable[..., pt.TensorVariable], places: Places
    ) -> pt.TensorVariable:
        """With the points, and with each terrain map for which the function has an argument."""
        names = [identifier(one.name) for one in places.terrain]
        maps = dict(zip(names, places.points[:, 2:].T.copy(), strict=True))
        try:
            further = list(inspect.signature(function).parameters.values())[1:]
        except ValueError:  # a built-in that states none
            further = []
        for argument in further:
            needed = argument.default is argument.empty and not str(argument).startswith("*")
            if needed and argument.name not in maps:
                raise ValueError(
                    f"`{self.name}` takes {argument.name!r} after the points, and the model's "
                    f"terrain is {names}. Add that map to `terrain`, or drop the argument."
                )
        wanted = {x.name: maps[x.name] for x in further if x.name in maps}
        return function(places.points[:, :2].copy(), **wanted)

    def _by_place(self, value: object) -> pt.TensorVariable:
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


def _is_map(value: xr.DataArray, known: Places, what: str) -> bool:
    """Whether an array has places of its own, and no replicates."""
    try:
        places = read_places(value)
    except ValueError:
        return False
    if value.size != places.index.size:
        return False
    if not np.array_equal(places.points[:, :2], known.points[:, :2]):
        return True
    matched = match_places(known, places, what, quiet=True)
    return not np.array_equal(matched.points[:, :2], known.points[:, :2])
