"""Places in a coarse-to-fine order, each with the nearest earlier ones on which it depends."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ... import _memory
from ..._geometry import Geometry
from ..._threads import cores
from ..._types import Floats, Ints, NotPositiveDefinite
from ..kernel import Kernel
from . import blocks, products
from .neighbourhoods import earlier_sites, nearest_sites, site_ranks

_BYTES_PER_NEIGHBOUR = 48
_TIES = 12
"""How many places beyond the nearest are looked at, in case they are as near."""


@dataclass(frozen=True, eq=False)
class Graph:
    """Rows keep near places near in memory. That is not the order in which they depend."""

    geometry: Geometry
    lifted: Floats
    """As `Geometry.lift` gives them. Only the covariance reads the terrain."""
    neighbours: Ints
    """(n, m), padded with -1."""
    row: Ints
    """The row of each of the points that the graph was made from."""

    @classmethod
    def of(cls, geometry: Geometry, points: Floats, count: int, leading: int = 0) -> "Graph":
        """The `leading` points come first in the order, and depend on none of the others."""
        lifted, leading = geometry.lift(points), leading or len(points)
        rank = (
            site_ranks(geometry, lifted[:leading]),
            leading + site_ranks(geometry, lifted, leading),
        )
        return cls.in_order(geometry, lifted, np.concatenate(rank), count)

    @classmethod
    def in_order(cls, geometry: Geometry, lifted: Floats, rank: Ints, count: int) -> "Graph":
        xyz = np.ascontiguousarray(lifted[:, :3])
        count = max(1, min(count, len(xyz) - 1))
        require_room(len(xyz), count)
        stored = cKDTree(xyz, balanced_tree=False).indices
        row = np.argsort(stored)
        neighbours = earlier_sites(geometry, lifted, rank, count)[stored]
        return cls(geometry, lifted[stored], np.append(row, -1).astype(np.int32)[neighbours], row)

    def __len__(self) -> int:
        return len(self.lifted)

    @cached_property
    def xyz(self) -> Floats:
        return np.ascontiguousarray(self.lifted[:, :3])

    @cached_property
    def schedule(self) -> Ints:
        return products.schedule(self.neighbours)

    def nearest(self, targets: Floats, count: int) -> Ints:
        """The rows nearest to each lifted target. Ties go to the point that was listed first."""
        count, listed = min(count, len(self)), np.argsort(self.row)
        require_room(len(targets), count)
        if self.geometry.variables > 1:
            near = nearest_sites(self.geometry, self.lifted[self.row], targets, count)
            return np.append(self.row, -1).astype(np.int32)[near]
        tree, ranks = cKDTree(self.xyz), range(1, min(count + _TIES, len(self)) + 1)
        found = [np.empty((0, count), np.int32)]
        for run in (targets[start : start + 2**15] for start in range(0, len(targets), 2**15)):
            chords, rows = tree.query(run[:, :3], k=list(ranks), workers=cores())
            tier = np.cumsum(np.diff(chords, prepend=0) > 1e-9 * chords, axis=1)
            order = np.argsort(tier * len(self) + listed[rows], axis=1)[:, :count]
            found.append(np.take_along_axis(rows, order, axis=1).astype(np.int32))
        return np.vstack(found)

    def regressions(self, kernel: Kernel, nugget: Floats) -> "Regressions":
        """The nugget is given by row."""
        weights, variances = blocks.regress(
            self.geometry, kernel, self.lifted, nugget, self.neighbours
        )
        if not variances.min() > 0:
            raise NotPositiveDefinite("The covariance matrix is not positive definite.")
        return Regressions(self, weights, variances)


def require_room(places: int, count: int) -> None:
    what = f"A Markov field with {count} neighbours at each of {places:,} places"
    _memory.require(_BYTES_PER_NEIGHBOUR * places * count, what, "Use fewer neighbours or places.")


@dataclass(frozen=True, eq=False)
class Regressions:
    """y = B y + sqrt(d) e, with e standard normal. So D^-1 = G' G, with G = d^(-1/2) (I - B)."""

    graph: Graph
    weights: Floats
    """B, laid out as the graph's neighbours are."""
    variances: Floats
    """d."""

    @property
    def logdet(self) -> float:
        return float(np.log(self.variances).sum())

    def solve(self, x: Floats) -> Floats:
        """D^-1 x."""
        return products.precision_product(self.graph.neighbours, self.weights, self.variances, x)

    def forward(self, x: Floats) -> Floats:
        """(I - B)^-1 x."""
        return products.forward(self.graph.schedule, self.graph.neighbours, self.weights, x)

    def backward(self, x: Floats) -> Floats:
        """(I - B)'^-1 x."""
        return products.backward(self.graph.schedule, self.graph.neighbours, self.weights, x)

    def root(self, z: Floats) -> Floats:
        """G^-1 z."""
        return self.forward(z * np.sqrt(self.variances)[:, None])

    def multiply(self, x: Floats) -> Floats:
        """D x."""
        return self.forward(self.backward(x) * self.variances[:, None])

    @cached_property
    def entries(self) -> Floats:
        """G, (n, 1 + m): each row's own entry, and then its neighbours'."""
        own = np.ones((len(self.weights), 1))
        return np.hstack([own, -self.weights]) / np.sqrt(self.variances)[:, None]

    def matrix(self) -> sparse.csr_array:
        """G."""
        columns = blocks_of(self.graph)
        return as_rows(columns, self.entries[columns >= 0], len(columns))

    def precision_diagonal(self) -> Floats:
        """That of D^-1."""
        squares, inverse = self.weights**2, 1 / self.variances[:, None]
        return (inverse + products.scatter(self.graph.neighbours, squares, inverse, len(inverse)))[
            :, 0
        ]


def blocks_of(graph: Graph) -> Ints:
    """The column of each of `Regressions.entries`, or -1."""
    return np.column_stack([np.arange(len(graph), dtype=np.int32), graph.neighbours])


def as_rows(columns: Ints, data: Floats, width: int) -> sparse.csr_array:
    """The sparse matrix whose entries, row by row, lie in those `columns` that are not -1."""
    starts = np.append(0, np.cumsum((columns >= 0).sum(axis=1)))
    return sparse.csr_array((data, columns[columns >= 0], starts), (len(columns), width))
