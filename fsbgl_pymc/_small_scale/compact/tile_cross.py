"""Covariances from scattered locations to other places, in dense tiles of nearby targets.

The kriging variance needs k' D^-1 k for each target. A few targets get it from solves. Many get
it from a selected inverse out to twice the support, which holds every pair that one target
reaches, and after which a target costs the same however many locations there are.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..._geometry import Geometry
from ..._jit import jit
from ..._types import Floats, Ints
from ..kernel import Kernel

if TYPE_CHECKING:
    from .sparse import SparseEngine, SparseFactor

_WIDE_INVERSE_FACTORISATIONS = 16
_LARGEST_TILE = 512


def tiles(embedded: Floats, width: float, smallest: int) -> Iterator[Ints]:
    """Halve a set of points until each part is narrower than `width`, or small."""
    stack = [np.arange(len(embedded))]
    while stack:
        index = stack.pop()
        sides = np.ptp(embedded[index], axis=0)
        if len(index) <= smallest or (len(index) <= _LARGEST_TILE and sides.max() <= width):
            yield index
            continue
        half = len(index) // 2
        index = index[np.argpartition(embedded[index, np.argmax(sides)], half)]
        stack += [index[half:], index[:half]]


class TileCross:
    def __init__(
        self,
        engine: "SparseEngine",
        kernel: Kernel,
        x: Floats,
        factor: "SparseFactor | None",
        targets: int,
    ) -> None:
        self._engine, self._kernel, self._x, self._factor = engine, kernel, x, factor
        self._inverse: tuple[Ints, Ints, Floats] | None = None
        if factor is None or kernel.support == 0:
            return
        solver = factor.pattern.solver
        if 4.0 * solver.size * targets > _WIDE_INVERSE_FACTORISATIONS * solver.flops:
            try:
                wide = engine.factor(kernel, factor.nugget, widen=2.0)
            except MemoryError:
                return  # solves are slower, but need no more memory
            self._inverse = (wide.pattern.indptr, wide.pattern.indices, wide.cholesky.inverse())

    @staticmethod
    def covariances(
        geometry: Geometry, tree: cKDTree, kernel: Kernel, tile: Floats
    ) -> tuple[Ints, Floats]:
        """The tree's points within the support of a tile, ascending, and the covariances."""
        centre, chord = tile.mean(axis=0), geometry.chord(kernel.support)
        radius = np.linalg.norm(tile - centre, axis=1).max() + chord
        near = np.array(tree.query_ball_point(centre, radius, return_sorted=True), dtype=np.int64)
        chords = cdist(tile, tree.data[near])
        reached = (chords < chord).any(axis=0)
        return near[reached], kernel(geometry.arc(chords[:, reached]))

    def __call__(self, targets: Floats) -> tuple[Floats, Floats]:
        engine, kernel = self._engine, self._kernel
        product, explained = np.zeros((len(targets), self._x.shape[1])), np.zeros(len(targets))
        if kernel.support == 0:
            return product, explained
        embedded = engine.geometry.embed(targets)
        solving = self._factor is not None and self._inverse is None
        for index in tiles(embedded, kernel.support, 128 if solving else 32):
            near, block = engine.block(kernel, embedded[index])
            product[index] = block @ self._x[near]
            if self._inverse is not None:
                # Pairs that no one target reaches are absent, and would be multiplied by 0.
                half = _lower_block(*self._inverse, near)
                explained[index] = 2 * np.einsum("ij,ij->i", block @ half, block)
            elif self._factor is not None:
                columns = np.zeros((engine.size, len(index)))
                columns[near] = block.T
                explained[index] = np.einsum("ij,ji->i", block, self._factor.solve(columns)[near])
        return product, explained


@jit()
def _lower_block(indptr: Ints, indices: Ints, entries: Floats, near: Ints) -> Floats:
    """One triangle of a symmetric matrix's rows and columns `near`, with its diagonal halved."""
    out = np.zeros((len(near), len(near)))
    for a in range(len(near)):
        b = a
        for p in range(indptr[near[a]], indptr[near[a] + 1]):
            while b < len(near) and near[b] < indices[p]:
                b += 1
            if b == len(near):
                break
            if near[b] == indices[p]:
                out[a, b] = entries[p]
        out[a, a] /= 2
    return out
