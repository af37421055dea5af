"""The Vecchia engine: a Markov field on a graph, observed at some or all of its places."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._aliases import Matrix
from ..._recent import Memo, Recent
from ..._types import Floats, Ints
from ..kernel import Kernel
from . import blocks, products
from .graph import Graph, Regressions
from .unobserved import HiddenPlaces, Unobserved

_KEPT_PLACES = 500_000
"""The structures of so many patterns of gaps are kept as, times the places, make this."""


class VecchiaEngine:
    """Its `points` are the `rows` of the graph. Targets will have the neighbours `near`."""

    name = "vecchia"

    def __init__(self, graph: Graph, points: Floats, rows: Ints, near: Ints) -> None:
        self.graph, self.geometry, self.points, self.size = graph, graph.geometry, points, len(rows)
        self._rows, self._near, self._order = rows, near, np.argsort(rows)
        self._rank, self.stored = np.argsort(self._order), np.sort(rows)
        self._unobserved = Recent[Unobserved](max(2, _KEPT_PLACES // len(graph)))
        self._field = Memo[Regressions]()

    def transform(self, x: Matrix, trim: bool = False) -> Matrix:
        return x[self._order] if sparse.issparse(x) else np.take(x, self._order, axis=0)

    def restore(self, x: Floats) -> Floats:
        return np.take(x, self._rank, axis=0)

    def widen(self, x: Floats) -> Floats:
        """From the engine's coordinates to all the graph's rows, with 0 at the others."""
        if self.size == len(self.graph):
            return x
        wide = np.zeros((len(self.graph), x.shape[1]))
        wide[self.stored] = x
        return wide

    def narrow(self, x: Floats) -> Floats:
        return x if self.size == len(self.graph) else x[self.stored]

    def factor(
        self, kernel: Kernel, nugget: Floats, left_out: Ints | None = None
    ) -> "VecchiaFactor":
        by_row = nugget_by_row(self.graph, self._rows, nugget)
        # Every pattern of gaps is a margin of the same field.
        key = kernel.theta, np.array([kernel.lags.longest]), by_row
        field = self._field.get(lambda: self.graph.regressions(kernel, by_row), *key)
        hidden = np.ones(len(self.graph), bool)
        hidden[self._rows if left_out is None else np.delete(self._rows, left_out)] = False
        if not hidden.any():
            return VecchiaFactor(self, kernel, by_row, field, None)
        rows = np.flatnonzero(hidden)
        structure = self._unobserved.get(
            rows.tobytes(), lambda: Unobserved(self.graph, rows, self._near)
        )
        return VecchiaFactor(self, kernel, by_row, field, structure.given(field))


def nugget_by_row(graph: Graph, rows: Ints, nugget: Floats) -> Floats:
    """The nugget at `rows`, and the least of it elsewhere, where there is no error to add."""
    by_row = np.full(len(graph), np.min(nugget))
    by_row[rows] = nugget
    return by_row


@dataclass(frozen=True, eq=False)
class VecchiaFactor:
    engine: VecchiaEngine
    kernel: Kernel
    nugget: Floats
    field: Regressions
    hidden: HiddenPlaces | None

    @property
    def logdet(self) -> float:
        return self.field.logdet + (0.0 if self.hidden is None else self.hidden.cholesky.logdet)

    def solve(self, x: Floats) -> Floats:
        if not x.size:
            return x.copy()
        return self.engine.narrow((self.hidden or self.field).solve(self.engine.widen(x)))

    def root(self, z: Floats) -> Floats:
        assert self.hidden is None, "a margin has no sparse root"
        return self.field.root(z)

    def inverse_diagonal(self) -> Floats:
        diagonal = self.field.precision_diagonal()
        if self.hidden is not None:
            diagonal -= self.hidden.lost_precision()
            diagonal[self.hidden.structure.rows] = 0
        return self.engine.restore(self.engine.narrow(diagonal))

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        """This is the derivative of -v' D^-1 v - weight log det D, at v = D a for each column a.

        With r = (I - B)'^-1 a, the residuals (I - B) v are d r. So the derivative is 2 r_i v_j in
        B_ij, and r_i^2 - weight / d_i in d_i. At unobserved places v is their kriged value.
        """
        field, graph, engine = self.field, self.field.graph, self.engine
        regressions = graph.schedule, graph.neighbours, field.weights, field.variances
        in_weights, squares = products.moments(*regressions, [engine.widen(x) for x in outer])
        in_weights *= 2
        in_variances = squares - weight / field.variances
        if self.hidden is not None:
            of_weights, of_variances = self.hidden.logdet_gradient()
            in_weights -= weight * of_weights
            in_variances -= weight * of_variances
        terms = graph.geometry, self.kernel, graph.lifted, self.nugget, graph.neighbours
        in_theta, in_nugget, _ = blocks.pull_back(*terms, in_weights, in_variances)
        return in_theta, engine.restore(engine.narrow(in_nugget))
