"""From standard normals to a field, as PyTensor Ops. Arrays are (replicates, places)."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable

from ..._aliases import Matrix
from ..._small_scale import Lags
from ..._threads import single_blas_thread
from ..._types import Floats, NotPositiveDefinite
from ..compat import PythonOp, Shape
from ..ops import Kept, Tensors, as_terms, is_constant
from .roots import Root, Roots


class Correlate(PythonOp):
    """From normals z, a kernel, its support and a nugget to R z; NaN if D is no covariance."""

    def __init__(self, roots: Roots, lags: Lags) -> None:
        self._roots, self._lags, self._rank = roots, lags, np.argsort(roots.order)
        self._kept = Kept[Root]()

    def make_node(self, normals: TensorVariable, *terms: TensorVariable) -> Apply:
        return Apply(self, [normals, *terms], [normals.type()])

    def root(self, kernel: Floats, support: Floats, nugget: Floats) -> Root | None:
        """The gradient finds the value's root, and fixed parameters are factored only once."""
        key = kernel.tobytes(), support.tobytes(), nugget.tobytes()
        if (root := self._kept.find(key)) is None:
            self._kept.make_room()
            by_place = np.broadcast_to(nugget, self._rank.shape)[self._roots.order]
            try:
                terms = as_terms(self._lags, kernel, support, nugget, np.ones(()), np.ones(()))
                root = self._roots.root(terms.kernel, by_place)
            except NotPositiveDefinite:
                return None
            self._kept.put(key, root)
        return root

    def columns(self, x: Floats) -> Floats:
        return np.take(x.T, self._roots.order, axis=0)

    def rows(self, x: Floats) -> Floats:
        return np.take(x.T, self._rank, axis=-1)

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        normals, *terms = inputs
        with single_blas_thread(), np.errstate(all="ignore"):
            if (root := self.root(*terms)) is None:
                return [np.full(normals.shape, np.nan)]
            return [self.rows(root.multiply(self.columns(normals)))]

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        _, kernel, support, nugget = inputs
        fixed = is_constant(kernel) and is_constant(nugget)
        in_normals, in_kernel, in_nugget = CorrelateGradient(self, fixed)(cotangents[0], *inputs)
        return [in_normals, in_kernel, support.zeros_like(), in_nugget]


class CorrelateGradient(PythonOp):
    """From a gradient in R z, and the inputs, to those in z, the kernel and the nugget."""

    def __init__(self, correlate: Correlate, fixed: bool) -> None:
        self.correlate, self.fixed = correlate, fixed

    def make_node(self, weights: TensorVariable, *inputs: TensorVariable) -> Apply:
        outputs = [inputs[i].type() for i in (0, 1, 3)]
        return Apply(self, [weights.astype("float64"), *inputs], outputs)

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return [shapes[i] for i in (1, 2, 4)]

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        (weights, normals, kernel, support, nugget), op = inputs, self.correlate
        with single_blas_thread(), np.errstate(all="ignore"):
            if (root := op.root(kernel, support, nugget)) is None:
                return [np.zeros(x.shape) for x in (normals, kernel, nugget)]
            g = op.columns(weights)
            in_normals = op.rows(root.transposed(g))
            if self.fixed:
                return [in_normals, np.zeros(kernel.shape), np.zeros(nugget.shape)]
            in_kernel, in_nugget = root.pull_back(op.columns(normals), g)
        by_place = op.rows(in_nugget) if nugget.ndim else np.asarray(in_nugget.sum())
        return [in_normals, in_kernel, by_place]


class Combine(PythonOp):
    """From coefficients c to c H', for a fixed H that may be sparse."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def make_node(self, x: TensorVariable) -> Apply:
        result = pt.tensor(dtype="float64", shape=(x.type.shape[0], self.matrix.shape[0]))
        return Apply(self, [x], [result])

    def output_shapes(self, node: Apply, shapes: Sequence[Shape]) -> list[Shape]:
        return [(shapes[0][0], self.matrix.shape[0])]

    def compute(self, *inputs: np.ndarray) -> list[Floats]:
        with single_blas_thread(), np.errstate(all="ignore"):
            return [np.ascontiguousarray((self.matrix @ inputs[0].T).T)]

    def pullback(
        self, inputs: Tensors, outputs: Tensors, cotangents: Tensors
    ) -> list[TensorVariable]:
        return [Combine(self.matrix.T)(cotangents[0])]
