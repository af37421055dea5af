"""The Ops under JAX, and so under NumPyro and BlackJAX: host callbacks with their own gradients.

Importing this registers a rewrite that PyTensor runs before it converts any graph to JAX. Only
that imports JAX.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from pytensor.compile.mode import JAX, optdb
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter

from .compat import PythonOp

if TYPE_CHECKING:
    from jax import Array

Arrays = tuple["Array", ...]


def _on_host(node: Apply) -> Callable[..., Arrays]:
    """The node's `compute`. Vectorised chains take turns, and parallel ones call from threads."""
    import jax

    # In single precision JAX has no doubles, which the Ops need.
    dtypes = [jax.dtypes.canonicalize_dtype(output.dtype) for output in node.outputs]

    def compute(*arrays: "Array") -> list[np.ndarray]:
        inputs = (np.array(x, own.dtype) for x, own in zip(arrays, node.inputs, strict=True))
        results = node.op.compute(*inputs)
        return [np.asarray(x, dtype) for x, dtype in zip(results, dtypes, strict=True)]

    def call(*arrays: "Array") -> Arrays:
        shapes = node.op.output_shapes(node, [np.shape(x) for x in arrays])
        results = list(map(jax.ShapeDtypeStruct, shapes, dtypes))
        return tuple(jax.pure_callback(compute, results, *arrays, vmap_method="sequential"))

    return call


def _pullback(node: Apply) -> Callable[..., Arrays]:
    """The Op's own, as a JAX function of the node's inputs, its outputs and their cotangents."""
    from pytensor.link.jax.dispatch import jax_funcify

    inputs, outputs, cotangents = (
        [x.type() for x in variables] for variables in (node.inputs, node.outputs, node.outputs)
    )
    # An Op skips the gradient in an input that it can see is constant.
    seen = [x if isinstance(x, Constant) else y for x, y in zip(node.inputs, inputs, strict=True)]
    gradients = node.op.pullback(seen, outputs, cotangents)
    graph = FunctionGraph([*inputs, *outputs, *cotangents], gradients, clone=True)
    JAX.optimizer.rewrite(graph)
    return jax_funcify(graph)


def _jax_function(op: PythonOp, node: Apply, **_: object) -> Callable[..., "Array | Arrays"]:
    import jax
    import jax.numpy as jnp

    call, pullback = _on_host(node), cache(lambda: _pullback(node))

    def forward(*inputs: "Array") -> tuple[Arrays, tuple[Arrays, Arrays]]:
        outputs = call(*inputs)
        return outputs, (inputs, outputs)

    def backward(kept: tuple[Arrays, Arrays], cotangents: Arrays) -> Arrays:
        inputs, outputs = kept
        gradients = pullback()(*inputs, *outputs, *cotangents)
        return tuple(jnp.asarray(g, x.dtype) for g, x in zip(gradients, inputs, strict=True))

    differentiable = jax.custom_vjp(call)
    differentiable.defvjp(forward, backward)

    def function(*inputs: "Array") -> "Array | Arrays":
        outputs = differentiable(*map(jnp.asarray, inputs))
        return outputs if len(outputs) > 1 else outputs[0]

    return function


class _RegisterOps(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        from pytensor.link.jax.dispatch import jax_funcify

        jax_funcify.register(PythonOp)(_jax_function)


optdb.register("fsbgl_jax", _RegisterOps(), "jax", position=0.01)
