"""The unknowns behind some given values, and how the targets depend on them. All draws share it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from ..._algebra.laplace import Cells, Unknowns, nodes_for
from ..._algebra.laplace.nodes import Reach
from ..._data.times import Steps
from ..._small_scale import ExactWhereBearable, Markov, SmallScale, Vecchia
from ..._small_scale.markov.gram import Products
from ..._small_scale.markov.graph import as_rows
from ..._types import Bools, Floats, Ints
from ..process.layout import Layout

_MOST_EXACT_SITES, _MOST_EXACT_DRAWN = 1000, 3000
"""A fit that was exact only because it was small takes Vecchia's field at more places."""


@dataclass(frozen=True, eq=False)
class Stencil:
    """The rows of the matrix from a field's unknowns to its targets: near nodes, and the basis."""

    real: Bools
    """Which of the near nodes are no padding."""
    nodes: Ints
    """The distinct ones. The columns are those, and then the coefficients."""
    rows: sparse.csr_array
    small: Bools
    """Which of its entries are of nodes."""

    @classmethod
    def of(cls, near: Ints, basis: sparse.csr_array) -> "Stencil":
        nodes, columns = np.unique(np.append(-1, near), return_inverse=True)
        columns, real = columns[1:].reshape(near.shape) - 1, near >= 0
        own = as_rows(columns, np.ones(real.sum()), len(nodes) - 1)
        rows = sparse.hstack([own, basis], "csr")
        return cls(real, nodes[1:], rows, rows.indices < len(nodes) - 1)

    def filled(self, weights: Floats) -> sparse.csr_array:
        rows = self.rows.copy()
        rows.data[self.small] = weights[self.real]
        return rows

    @cached_property
    def products(self) -> Products:
        return Products(self.rows)


class LatentLayout:
    """For (N, n) values that are `seen`, and (W, m) targets of which some may be `asked` for.

    With `variances`, the pattern of the factor holds the covariances that the targets need.
    """

    def __init__(
        self,
        layout: Layout,
        seen: Bools,
        steps: Steps,
        wanted: Ints,
        asked: Bools | None,
        variances: bool,
    ) -> None:
        self._layout, self._asked, sites = layout, asked, layout.sites
        # Draws take random numbers for every field, so that chunks of a series agree.
        self.cells = cells = Cells.of(seen, steps, steps.order if layout.joint else wanted)
        positions = np.empty(len(seen), np.int64)
        positions[cells.steps.order] = np.arange(len(cells.steps.order))
        self.wanted = positions[wanted]
        kept = np.flatnonzero(~(sites.empty | np.isnan(sites.points).any(axis=1)))
        small_scale, correlated = _affordable(layout, len(kept)), layout.reach.support > 0
        nodes = nodes_for(small_scale, correlated, sites.geometry, sites.points, cells, kept)
        basis, doubt = sparse.csr_array(layout.site_basis), layout.doubt.at_sites
        mixing = None if layout.basis is None else layout.basis.mixing
        if doubt.size:
            basis = sparse.hstack([basis, sparse.csr_array(doubt)], "csr")
            if mixing is not None:
                mixing = scipy.linalg.block_diag(mixing, np.eye(doubt.shape[1]))
        self.unknowns = Unknowns(nodes, cells.fields, basis[cells.sites], mixing)
        if variances:
            self.unknowns.also_relate(self._pairs())
        self.pattern = self.unknowns.pattern

    @cached_property
    def reach(self) -> Reach:
        return self.unknowns.nodes.reach(self._layout.targets, self.wanted, self._asked)

    @cached_property
    def stencils(self) -> list[tuple[Stencil, Ints]]:
        """For each wanted field: its stencil, and the unknown that each of the columns is."""
        basis, reach = sparse.csr_array(self._layout.target_basis(slice(None))), self.reach
        known, found = dict[int, Stencil](), []
        for field, targets, near, offset in zip(
            self.wanted, reach.targets, reach.near, reach.offsets, strict=True
        ):
            if (own := known.get(id(near))) is None:
                own = known[id(near)] = Stencil.of(near, basis[targets])
            found.append((own, np.append(offset + own.nodes, self.unknowns.coefficients(field))))
        return found

    def _pairs(self) -> Iterator[tuple[Ints, Ints]]:
        for stencil, unknowns in self.stencils:
            rows, columns = stencil.products.pairs
            yield unknowns[rows], unknowns[columns]

    @cached_property
    def entries(self) -> list[Ints]:
        """For each wanted field: where the pattern has the entries of its stencil's."""
        return [self.pattern.locate(*pairs) for pairs in self._pairs()]


def _affordable(layout: Layout, sites: int) -> SmallScale:
    many = sites > _MOST_EXACT_SITES or (layout.joint and len(layout.targets) > _MOST_EXACT_DRAWN)
    if many and isinstance(layout.small_scale, ExactWhereBearable):
        return Markov(Vecchia().neighbours, layout.sites.points)
    return layout.small_scale
