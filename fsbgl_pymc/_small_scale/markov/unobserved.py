"""Places of a Markov field that have no value, and are integrated out.

With P = D^-1 = G' G and u the unobserved places, their precision given the others is
P_uu = G_u' G_u, which is sparse. Its selected inverse holds every covariance that a gradient or a
target's variance needs, if the targets' neighbourhoods are put into its pattern too.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types import Floats, Ints
from ..cholesky.solver import Cholesky
from .gram import Gram
from .graph import Graph, Regressions, as_rows, blocks_of


class Unobserved:
    """The structure for some `rows` of a graph, and for targets that have the neighbours `near`."""

    def __init__(self, graph: Graph, rows: Ints, near: Ints) -> None:
        self.rows, position = rows, np.full(len(graph) + 1, -1, np.int32)
        position[rows] = np.arange(len(rows))
        own, targets = position[blocks_of(graph)], position[near]
        self.in_blocks, self.in_targets = own >= 0, targets >= 0
        parts = [as_rows(x, np.ones(np.count_nonzero(x >= 0)), len(rows)) for x in (own, targets)]
        self.counts = [part.nnz for part in parts]
        self.gram = Gram(stack_rows(*parts), graph.xyz[rows])

    def given(self, field: Regressions) -> "HiddenPlaces":
        data = np.append(field.entries[self.in_blocks], np.zeros(self.counts[1]))
        return HiddenPlaces(self, field, data, self.gram.factor(data))


def stack_rows(top: sparse.csr_array, bottom: sparse.csr_array) -> sparse.csr_array:
    """One above the other, with their entries in the order in which they came."""
    data, columns = np.append(top.data, bottom.data), np.append(top.indices, bottom.indices)
    starts = np.append(top.indptr, top.nnz + bottom.indptr[1:].astype(np.int64))
    return sparse.csr_array((data, columns, starts), (len(starts) - 1, top.shape[1]))


@dataclass(frozen=True, eq=False)
class HiddenPlaces:
    """The law of the unobserved places given the others. Its covariance is S = P_uu^-1."""

    structure: Unobserved
    field: Regressions
    data: Floats
    cholesky: Cholesky

    def solve(self, x: Floats) -> Floats:
        """(P - P_u S P_u') x, which inverts D on the observed places and is 0 on the others."""
        rows, x = self.structure.rows, x.copy()
        x[rows] = 0
        x[rows] = -self.cholesky.solve(self.field.solve(x)[rows])
        solved = self.field.solve(x)
        solved[rows] = 0
        return solved

    @cached_property
    def _covariances(self) -> Floats:
        return self.cholesky.inverse()

    def variances(self) -> Floats:
        """The diagonal of S."""
        return self.structure.gram.diagonal(self._covariances)

    def logdet_gradient(self) -> tuple[Floats, Floats]:
        """That of log det P_uu, in B and in d. In G_u it is 2 G_u S."""
        structure, field = self.structure, self.field
        products = structure.gram.times(self._covariances, self.data)
        in_entries = np.zeros(structure.in_blocks.shape)
        in_entries[structure.in_blocks] = 2 * products[: structure.counts[0]]
        in_weights = -in_entries[:, 1:] / np.sqrt(field.variances)[:, None]
        return in_weights, -(in_entries * field.entries).sum(axis=1) / (2 * field.variances)

    def target_variances(self, weights: Floats) -> Floats:
        """b' S b, for each target's weights b on its neighbours."""
        structure, terms = self.structure, np.zeros(weights.shape)
        own = weights[structure.in_targets]
        data = np.append(np.zeros(structure.counts[0]), own)
        products = structure.gram.times(self._covariances, data)
        terms[structure.in_targets] = own * products[structure.counts[0] :]
        return terms.sum(axis=1)

    def variance_of_sums(self, x: Floats) -> Floats:
        """x' S x, for each column of x, which has a row for each place of the graph."""
        own = x[self.structure.rows]
        return np.einsum("uk,uk->k", own, self.cholesky.solve(own))

    def lost_precision(self) -> Floats:
        """The diagonal of P_u S P_u'. It needs S on a wider pattern, and so a factor of its own."""
        matrix, rows = self.field.matrix(), self.structure.rows
        own = matrix[:, rows].tocsr()
        observed = sparse.diags_array(1.0 * ~np.isin(np.arange(matrix.shape[0]), rows))
        coupling = (observed @ matrix.T @ own).tocsr()
        gram = Gram(stack_rows(own, coupling), self.field.graph.xyz[rows])
        covariances = gram.factor(np.append(own.data, 0 * coupling.data)).inverse()
        products = gram.times(covariances, np.append(0 * own.data, coupling.data))
        coupling.data *= products[own.nnz :]
        return coupling.sum(axis=1)
