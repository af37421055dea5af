"""A triangular root of the small scale, R R' = D, and the gradient of R z in D's parameters.

Where it costs nothing, places are ordered coarse to fine. Each normal then stands for the detail
at one place and scale, so that data leave the normals nearly independent, as a sampler with a
diagonal metric needs. Arrays are (places, replicates).
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import blas

from ... import _memory
from ..._algebra.woodbury import cholesky
from ..._geometry import Geometry
from ..._recent import Recent
from ..._small_scale import Kernel
from ..._small_scale.cholesky.banded import BandedSolver, depths, sweep
from ..._small_scale.compact.sparse import Pattern, SparseEngine
from ..._small_scale.markov import blocks, products
from ..._small_scale.markov.graph import Graph, Regressions
from ..._small_scale.markov.ordering import maximin
from ..._types import Floats, Ints

_LEAST_PANEL = 64


class Root(Protocol):
    def multiply(self, z: Floats) -> Floats:
        """R z."""

    def transposed(self, g: Floats) -> Floats:
        """R' g."""

    def pull_back(self, z: Floats, g: Floats) -> tuple[Floats, Floats]:
        """The gradient of sum(g * R z) in `kernel.theta`, and in each place's nugget."""


class Roots(Protocol):
    """The structure that every root on some places shares. It works on the places in `order`."""

    order: Ints

    def root(self, kernel: Kernel, nugget: Floats) -> Root:
        """For a nugget at each place. Raises NotPositiveDefinite."""


class MarkovRoots:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.order: Ints = np.argsort(graph.row)

    def root(self, kernel: Kernel, nugget: Floats) -> "MarkovRoot":
        return MarkovRoot(kernel, nugget, self._graph.regressions(kernel, nugget))


@dataclass(frozen=True, eq=False)
class MarkovRoot:
    """R = (I - B)^-1 sqrt(d)."""

    kernel: Kernel
    nugget: Floats
    field: Regressions

    def multiply(self, z: Floats) -> Floats:
        return self.field.root(z)

    def transposed(self, g: Floats) -> Floats:
        return self.field.backward(g) * np.sqrt(self.field.variances)[:, None]

    def pull_back(self, z: Floats, g: Floats) -> tuple[Floats, Floats]:
        """With r = (I - B)'^-1 g, that is r_i (R z)_j in B_ij, and r_i z_i in sqrt(d_i)."""
        graph, r = self.field.graph, self.field.backward(g)
        in_weights = products.neighbour_products(graph.neighbours, r, self.multiply(z))
        in_variances = np.einsum("ik,ik->i", r, z) / (2 * np.sqrt(self.field.variances))
        terms = graph.geometry, self.kernel, graph.lifted, self.nugget, graph.neighbours
        return blocks.pull_back(*terms, in_weights, in_variances)[:2]


class ExactRoots:
    """Cholesky factors. If the support leaves a narrow band, the order is a sweep across space."""

    def __init__(self, geometry: Geometry, points: Floats, support: float, dense: bool) -> None:
        key = sweep(geometry, points)
        self.dense = dense or 3 * depths(key, support).max() > len(points)
        self.order: Ints = np.argsort(maximin(geometry.embed(points)) if self.dense else key)
        self._engine = SparseEngine("banded", geometry, points, self.order, BandedSolver)
        self._layouts = Recent[tuple[int, Ints]](2)

    def _layout(self, pattern: Pattern) -> tuple[int, Ints]:
        """A width that covers the band, and where each entry lies in (2 width, width) panels."""
        n = len(self.order)
        columns = np.repeat(np.arange(n), np.diff(pattern.indptr))
        width = max(int((pattern.indices - columns).max()), _LEAST_PANEL)
        width = n if 2 * width > n else width
        remedy = "Use engine='vecchia', or lower the support or max_support."
        _memory.require(8.0 * 8 * n * width, f"An exact latent field at {n:,} places", remedy)
        panel = columns // width
        return width, (pattern.indices + panel * width) * width + columns % width

    def root(self, kernel: Kernel, nugget: Floats) -> "ExactRoot":
        engine, n = self._engine, len(self.order)
        pattern = engine.pattern(engine._reach(kernel), kernel.lags)
        width, cells = self._layouts.get(pattern, lambda: self._layout(pattern))
        entries = engine.entries(pattern, kernel)
        entries[pattern.indptr[:-1]] += nugget
        panels = np.zeros((-(-n // width), 2, width, width))
        np.fill_diagonal(panels[-1, 0], 1.0)  # for the rows beyond the last place
        panels.ravel()[cells] = entries
        for k, (own, below) in enumerate(panels):
            if k:
                own -= panels[k - 1, 1] @ panels[k - 1, 1].T
            own[:] = cholesky(own, "The covariance matrix")
            if k + 1 < len(panels):
                below[:] = _divide(below, own, transposed=True)
        return ExactRoot(engine, kernel, pattern, cells, panels)


@dataclass(frozen=True, eq=False)
class ExactRoot:
    """R is block bidiagonal: `panels[k]` holds a triangle L_k and the block C_k below it."""

    engine: SparseEngine
    kernel: Kernel
    pattern: Pattern
    cells: Ints
    panels: Floats

    def _cut(self, x: Floats) -> Floats:
        count, _, width, _ = self.panels.shape
        return np.pad(x, ((0, count * width - len(x)), (0, 0))).reshape(count, width, -1)

    def multiply(self, z: Floats) -> Floats:
        cut = self._cut(z)
        out = self.panels[:, 0] @ cut
        out[1:] += self.panels[:-1, 1] @ cut[:-1]
        return out.reshape(-1, z.shape[1])[: len(z)]

    def transposed(self, g: Floats) -> Floats:
        cut = self._cut(g)
        out = self.panels[:, 0].mT @ cut
        out[:-1] += self.panels[:-1, 1].mT @ cut[1:]
        return out.reshape(-1, g.shape[1])[: len(g)]

    def pull_back(self, z: Floats, g: Floats) -> tuple[Floats, Floats]:
        """The factorisation in reverse. A gradient M in L = chol(A) is L'^-1 P L^-1 in A.

        P is half the symmetric matrix whose lower triangle is that of L' M.
        """
        z, g, found = self._cut(z), self._cut(g), np.zeros(self.panels.shape)
        for k in reversed(range(len(found))):
            (own, below), in_own = self.panels[k], g[k] @ z[k].T
            if k + 1 < len(found):
                found[k, 1] = _divide(g[k + 1] @ z[k].T - found[k + 1, 0] @ below, own)
                in_own -= found[k, 1].T @ below
            inner = np.tril(blas.dtrmm(1.0, own, in_own, lower=True, trans_a=True))
            # Twice the gradient, since an entry stands on both sides of the diagonal.
            found[k, 0] = _divide(_divide(inner + np.tril(inner, -1).T, own).T, own)
        entries, diagonal = found.ravel()[self.cells], self.pattern.indptr[:-1]
        entries[diagonal] /= 2
        return self.engine.pull_back(self.pattern, self.kernel, entries), entries[diagonal]


def _divide(x: Floats, lower: Floats, transposed: bool = False) -> Floats:
    """x L^-1, or x L'^-1."""
    return blas.dtrsm(1.0, lower, x, side=1, lower=True, trans_a=transposed)
