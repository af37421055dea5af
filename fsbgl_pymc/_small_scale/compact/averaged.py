"""An engine for weighted averages of a field over cells, from its values at finer points."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..._types import Floats, Ints
from ..kernel import Kernel
from .sparse import Pattern, SparseEngine
from .tile_cross import covariances, tiles


class AveragedEngine(SparseEngine):
    """D = A K A', where row i of A averages the fine points around location i of `cells`.

    It factors, solves and reaches other places; it has no gradient.
    """

    def __init__(self, cells: SparseEngine, fine: Floats, weights: sparse.csr_array) -> None:
        super().__init__(cells.name, cells.geometry, cells.points, cells.order, cells._solver)
        self._fine, self.weights = self.geometry.lift(fine), weights
        self._weights = weights[self.order]
        self._by_point = self._weights.T.tocsr()
        cell, point = self._weights.nonzero()
        chords = np.linalg.norm(self.tree.data[cell] - self._fine_tree.data[point], axis=1)
        self._radius = float(self.geometry.arc(chords).max())

    @cached_property
    def _fine_tree(self) -> cKDTree:
        return cKDTree(self._fine[:, :3])

    def block(self, kernel: Kernel, tile: Floats) -> tuple[Ints, Floats]:
        points, block = covariances(self.geometry, self._fine_tree, self._fine, kernel, tile)
        weights = self._by_point[points]
        cells = np.unique(weights.indices).astype(np.int64)
        return cells, block @ weights[:, cells]

    def _reach(self, kernel: Kernel) -> float:
        return kernel.reach(self.geometry) + 2 * self._radius

    def pull_back(self, pattern: Pattern, kernel: Kernel, gradient: Floats) -> Floats:
        raise NotImplementedError("The density of cell averages has no gradient.")

    def entries(self, pattern: Pattern, kernel: Kernel) -> Floats:
        entries = np.zeros(len(pattern.indices))
        for cells in tiles(self.tree.data, kernel.support / 2, 16):
            weights = self._weights[cells]
            points = np.unique(weights.indices)
            near, block = self.block(kernel, self._fine[points])
            for cell, row in zip(cells, weights[:, points] @ block, strict=True):
                span = slice(pattern.indptr[cell], pattern.indptr[cell + 1])
                _, ours, theirs = np.intersect1d(pattern.indices[span], near, True, True)
                entries[span][ours] = row[theirs]
        return entries
