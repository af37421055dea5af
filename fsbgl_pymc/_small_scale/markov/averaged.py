"""Cell averages y = A x of a Markov field x on a finer grid, as constraints on its precision P.

Give each average a tiny error variance E. The precision of x given y is then P + A' E^-1 A, which
is sparse. Its inverse is the conditional covariance to about one part in a million, and it
yields (A D A' + E)^-1, from which refinement finds (A D A')^-1 to rounding.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._aliases import Matrix
from ..._types import Floats, Ints
from ..cholesky.solver import Cholesky
from ..kernel import Kernel
from .gram import Gram
from .graph import Graph, Regressions, as_rows, blocks_of
from .unobserved import stack_rows

_SLACK = 1e-9
"""E, as a share of an average's variance."""
_REFINEMENTS = 3


def constraint_structure(graph: Graph, averaging: sparse.csr_array) -> Gram:
    columns = blocks_of(graph)
    field = as_rows(columns, np.ones(np.count_nonzero(columns >= 0)), len(graph))
    return Gram(stack_rows(field, averaging), graph.xyz)


class AveragedVecchiaEngine:
    """`averaging` has a row for each of the `points`, and a column for each row of the graph."""

    name = "vecchia"

    def __init__(
        self, graph: Graph, points: Floats, averaging: sparse.csr_array, gram: Gram
    ) -> None:
        self.geometry, self.points, self.size = graph.geometry, points, len(points)
        self._graph, self._averaging, self._gram = graph, averaging, gram

    def transform(self, x: Matrix, trim: bool = False) -> Matrix:
        return x

    def restore(self, x: Floats) -> Floats:
        return x

    def factor(
        self, kernel: Kernel, nugget: Floats, left_out: Ints | None = None
    ) -> "AveragedVecchiaFactor":
        """The kernel holds the fine field's nugget, and the averages have none of their own."""
        field, averaging = (
            self._graph.regressions(kernel, np.zeros(len(self._graph))),
            self._averaging,
        )
        # A few draws give each average's variance closely enough, and the same ones every time.
        normals = np.random.Generator(np.random.PCG64(0)).standard_normal((len(self._graph), 16))
        tightness = 1 / (_SLACK * np.mean((averaging @ field.root(normals)) ** 2, axis=1))
        if left_out is not None:
            tightness[left_out] = 0
        constraints = averaging.data * np.repeat(np.sqrt(tightness), np.diff(averaging.indptr))
        data = np.append(field.entries[blocks_of(self._graph) >= 0], constraints)
        return AveragedVecchiaFactor(
            field, averaging, tightness, self._gram, self._gram.factor(data)
        )


@dataclass(frozen=True, eq=False)
class AveragedVecchiaFactor:
    """A factor for prediction alone, and its own `Extension` to the fine grid."""

    field: Regressions
    averaging: sparse.csr_array
    tightness: Floats
    """1 / E, and 0 for an average that is left out."""
    gram: Gram
    cholesky: Cholesky

    @property
    def logdet(self) -> float:
        errors = -np.log(self.tightness[self.tightness > 0]).sum()
        return float(errors + self.field.logdet + self.cholesky.logdet)

    def solve(self, x: Floats) -> Floats:
        averaging, tightness = self.averaging, self.tightness[:, None]

        def nearly(x: Floats) -> Floats:
            return tightness * (x - averaging @ self.cholesky.solve(averaging.T @ (tightness * x)))

        if not x.size:
            return x.copy()
        solved = nearly(x)
        for _ in range(_REFINEMENTS):
            solved += nearly(x - averaging @ self.field.multiply(averaging.T @ solved))
        return solved

    def root(self, z: Floats) -> Floats:
        raise NotImplementedError("Cell averages are drawn as the averages of fine fields.")

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        raise NotImplementedError("The density of cell averages has no gradient.")

    def inverse_diagonal(self) -> Floats:
        raise NotImplementedError("Cell averages have no leave-one-out residuals.")

    @cached_property
    def _variance(self) -> Floats:
        return self.gram.diagonal(self.cholesky.inverse())

    def cross(
        self, x: Floats, chunks: Iterable[slice], variance: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        on_graph, row = self.field.multiply(self.averaging.T @ x), self.field.graph.row
        variances = self._variance if variance else self.field.variances
        return ((chunk, on_graph[row[chunk]], variances[row[chunk]]) for chunk in chunks)

    def variance_of_sums(self, weights: Floats) -> Floats:
        columns = np.zeros((len(self.field.graph), len(weights)))
        columns[self.field.graph.row] = weights.T
        return np.einsum("ik,ik->k", columns, self.cholesky.solve(columns))
