"""Fields as a variable of a PyMC model, with the dimensions of their places and replicates."""

import types
from collections.abc import Callable
from importlib.util import find_spec

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from .._data import Places, Replicates
from .._types import Floats
from .compat import FullScaleRV
from .ops import Draw


def random_fields(
    name: str,
    places: Places,
    replicates: Replicates,
    sample: Callable[..., Floats],
    inputs: list[TensorVariable],
    logp: Callable[..., TensorVariable | None],
    observed: TensorVariable | None = None,
) -> TensorVariable:
    """A variable that `sample(rng, *inputs)` draws, with the density `logp(value, *inputs)`."""
    shape, inner = (*replicates.shape, *places.index.shape), [x.type() for x in inputs]
    seed = pm.Uniform.dist(0.0, 2.0**53)  # Numba has no discrete uniform of its own
    rng, next_rng = seed.owner.inputs[0], seed.owner.outputs[0]
    drawn = pt.specify_shape(Draw(sample)(seed, *inner).reshape(shape), shape)

    def axes(label: str, count: int) -> str:
        return f"({','.join(f'{label}{axis}' for axis in range(count))})"

    signature = ",".join(axes(f"x{i}_", x.ndim) for i, x in enumerate(inputs))
    op = FullScaleRV(
        inputs=[rng, *inner],
        outputs=[next_rng, drawn],
        extended_signature=f"[rng],{signature}->[rng],{axes('place', places.index.ndim)}",
    )
    op.logp = logp
    dims = dimensions(name, places, replicates) or None
    variable = pm.modelcontext(None).register_rv(
        op(rng, *inputs), name, observed=observed, dims=dims
    )
    variable.str_repr = types.MethodType(pm.printing.str_for_dist, variable)
    return variable


def dimensions(owner: str, places: Places, replicates: Replicates) -> list[str]:
    """Add those of some fields to the model: the replicates' first, and then the places'."""
    coords = {**replicates.coords, **places.coords}
    dims, shape = (*replicates.dims, *places.dims), (*replicates.shape, *places.index.shape)
    sized = zip(dims, shape, strict=True)
    return [_dimension(owner, str(dim), size, coords.get(dim)) for dim, size in sized]


def _dimension(owner: str, dim: str, size: int, coord: xr.Variable | None) -> str:
    """Add a dimension to the model, prefixed with its owner's name if the plain one is taken."""
    model = pm.modelcontext(None)
    labels = np.arange(size) if coord is None else _labels(coord)
    known = model.coords.get(dim)
    clash = dim in model.coords and (known is None or not np.array_equal(known, labels))
    if clash or dim in ("draw", "chain", owner) or dim in model.root.named_vars:
        dim = f"{owner}_{dim}"
    if dim not in model.coords:
        model.add_coord(dim, labels)
    return dim


def _labels(coord: xr.Variable) -> np.ndarray:
    """Where nutpie may be the sampler, objects such as a climate model's dates become text.

    It refuses a model with any other labels than numbers, text and NumPy's own times.
    """
    if coord.dtype.kind in "OS" and find_spec("nutpie") is not None:
        return np.array([x.decode() if isinstance(x, bytes) else str(x) for x in coord.values])
    return coord.values
