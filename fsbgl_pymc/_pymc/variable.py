"""Fields as a variable of a PyMC model, with the dimensions of their places and replicates."""

import types
from collections.abc import Callable, Hashable, Sequence
from importlib.util import find_spec
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from .._aliases import PlacesLike
from .._data import Places, Replicates, read_places
from .._types import Floats
from . import compat
from .compat import FullScaleRV
from .ops import Draw

DimsLike: TypeAlias = str | Sequence[str] | None


def random_fields(
    name: str,
    replicates: tuple[int, ...],
    places: tuple[int | None, ...],
    dims: list[str] | None,
    sample: Callable[..., Floats],
    inputs: list[TensorVariable],
    logp: Callable[..., TensorVariable | None],
    observed: TensorVariable | None = None,
) -> TensorVariable:
    """A variable that `sample(rng, *inputs)` draws, with the density `logp(value, *inputs)`.

    Its shape is that of the `replicates` and the `places`, whose count is None if it may change.
    """
    shape, inner = (*replicates, *places), [x.type() for x in inputs]
    seed = pm.Uniform.dist(0.0, 2.0**53)  # Numba has no discrete uniform of its own
    rng, next_rng = seed.owner.inputs[0], seed.owner.outputs[0]
    drawn = pt.specify_shape(
        Draw(sample)(seed, *inner).reshape([size or -1 for size in shape]), shape
    )

    def axes(label: str, count: int) -> str:
        return f"({','.join(f'{label}{axis}' for axis in range(count))})"

    signature = ",".join(axes(f"x{i}_", x.ndim) for i, x in enumerate(inputs))
    op = FullScaleRV(
        inputs=[rng, *inner],
        outputs=[next_rng, drawn],
        extended_signature=f"[rng],{signature}->[rng],{axes('place', len(places))}",
    )
    op.logp = logp
    variable = pm.modelcontext(None).register_rv(
        op(rng, *inputs), name, observed=observed, dims=dims or None
    )
    variable.str_repr = types.MethodType(pm.printing.str_for_dist, variable)
    return variable


def dimensions(
    owner: str,
    places: Places,
    replicates: Replicates,
    names: DimsLike = None,
    order: Sequence[Hashable] | None = None,
) -> list[str]:
    """Add those of some fields to the model, under the user's `names` if there are any.

    Unless they have an `order`, the replicates' come first, and then the places'.
    """
    coords = {**replicates.coords, **places.coords}
    dims, shape = (*replicates.dims, *places.dims), (*replicates.shape, *places.index.shape)
    sizes, order = dict(zip(dims, shape, strict=True)), order or dims
    if names is None:
        return [_dimension(owner, str(dim), sizes[dim], coords.get(dim)) for dim in order]
    names, model = [names] if isinstance(names, str) else list(names), pm.modelcontext(None)
    if len(names) != len(order):
        raise ValueError(f"`dims` must name each axis of {owner!r}, {order}, and is {names}.")
    for name, dim in zip(names, order, strict=True):
        if name not in model.coords:
            model.add_coord(name, _labels(coords.get(dim), sizes[dim]))
        elif (size := int(compat.function([], model.dim_lengths[name])())) != sizes[dim]:
            raise ValueError(
                f"The model's dimension {name!r} has the length {size}, and that axis of {owner!r} "
                f"has {sizes[dim]}. The axes are {order}: check the order of `dims`."
            )
    return names


def _dimension(owner: str, dim: str, size: int, coord: xr.Variable | None) -> str:
    """Add a dimension to the model, prefixed with its owner's name if the plain one is taken."""
    model = pm.modelcontext(None)
    labels = _labels(coord, size)
    known = model.coords.get(dim)
    clash = dim in model.coords and (known is None or not np.array_equal(known, labels))
    if clash or dim in ("draw", "chain", owner) or dim in model.root.named_vars:
        dim = f"{owner}_{dim}"
    if dim not in model.coords:
        model.add_coord(dim, labels)
    return dim


def _labels(coord: xr.Variable | None, size: int) -> np.ndarray:
    """Where nutpie may be the sampler, objects such as a climate model's dates become text.

    It refuses a model with any other labels than numbers, text and NumPy's own times.
    """
    if coord is None:
        return np.arange(size)
    if coord.dtype.kind in "OS" and find_spec("nutpie") is not None:
        return np.array([x.decode() if isinstance(x, bytes) else str(x) for x in coord.values])
    return coord.values


def labelled(data: TensorVariable, at: PlacesLike | None) -> xr.DataArray:
    """The values of a `pm.Data`, at the places of `at` or else at the coordinates of its dims."""
    model, values = pm.modelcontext(None).root, compat.function([], data)()
    dims = model.named_vars_to_dims.get(data.name) or ()
    coords = {dim: np.array(model.coords[dim]) for dim in dims if model.coords.get(dim) is not None}
    if at is None:
        if not coords:
            raise ValueError(
                "These values have no coordinates. Pass their places as `at`, or give the pm.Data "
                "dims such as ('time', 'lat', 'lon') that have coordinates in the model."
            )
        return xr.DataArray(values, coords, dims)
    places = read_places(at)
    count = values.ndim - places.index.ndim
    if count < 0 or values.shape[count:] != places.index.shape:
        raise ValueError(
            f"The values have the shape {values.shape}, which does not end in that of `at`, "
            f"{places.index.shape}. Put the replicates first and the places last."
        )
    leading = tuple(dims[:count]) or tuple(f"replicate{k or ''}" for k in range(count))
    labels = {dim: xr.Variable(dim, coords[dim]) for dim in leading if dim in coords}
    return places.label(values, Replicates(leading, values.shape[:count], labels))
