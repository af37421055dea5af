"""The banded solver: blocked Cholesky and selected inverse, for locations sorted across space.

The band's depth follows the locations, panel by panel. Storing column j from offset
j * (depth + 1) makes every block inside the band an ordinary strided matrix, so that BLAS works
on it in place. Above the diagonal such a view overlaps other columns, and is never touched.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ..._geometry import Geometry
from ..._threads import blas_threads_for
from ..._types import Floats, Ints
from . import blas


def sweep(geometry: Geometry, points: Floats) -> Floats:
    """A coordinate that spreads the points out, and never differs by more than their distance."""
    embedded = geometry.embed(points)
    centred = embedded - embedded.mean(axis=0)
    axes = np.vstack([np.eye(3)[::-1], np.linalg.eigh(centred.T @ centred)[1].T])
    keys = axes @ embedded.T
    if geometry.sphere:
        keys = geometry.radius * np.arcsin(np.clip(keys / geometry.radius, -1, 1))
    window = np.ptp(keys, axis=1).max() / 10
    return min(keys, key=lambda key: np.sum(depths(key, window) ** 2))


def depths(key: Floats, reach: float) -> Floats:
    """How many later points lie within reach of each, along a sweep."""
    key = np.sort(key)
    return np.searchsorted(key, key + reach, side="right") - np.arange(len(key), dtype=float)


class BandedSolver:
    def __init__(self, indptr: Ints, indices: Ints) -> None:
        self.n = n = len(indptr) - 1
        ends = np.maximum.accumulate(indices[indptr[1:] - 1]).astype(np.int64) + 1
        step = int(np.clip(np.mean(ends - np.arange(n)) // 128 * 16, 48, 192))
        step = n if n < 2 * step else step  # a second panel would cost more in calls than it saves
        self.panels = [
            (slice(start, stop), slice(stop, int(ends[stop - 1])))
            for start in range(0, n, step)
            for stop in [min(start + step, n)]
        ]
        self.depth = max(below.stop - own.start for own, below in self.panels)
        self.size = n * (self.depth + 1)
        self.flops = float(sum(step * (below.stop - own.start) ** 2 for own, below in self.panels))
        self.offsets = indices + np.repeat(np.arange(n) * self.depth, np.diff(indptr))

    def new_band(self) -> tuple[Floats, Floats]:
        """Zeroed storage, and its view as a square matrix."""
        storage = np.zeros(self.size)
        return storage, as_strided(storage, (self.n, self.n), (8, 8 * self.depth))

    def factor(self, entries: Floats) -> "BandedCholesky":
        storage, a = self.new_band()
        storage[self.offsets] = entries
        with blas_threads_for(self.flops):
            for own, below in self.panels:
                blas.potrf(a[own, own])
                if below.stop > below.start:
                    blas.trsm(a[own, own], a[below, own].T)
                    blas.syrk(a[below, own], a[below, below], alpha=-1.0)
        return BandedCholesky(self, a, 2 * float(np.log(a.diagonal()).sum()))


@dataclass(frozen=True, eq=False)
class BandedCholesky:
    solver: BandedSolver
    lower: Floats
    logdet: float

    def solve(self, x: Floats) -> Floats:
        x, lower = np.array(x, order="C"), self.lower
        if not x.size:
            return x
        with blas_threads_for(min(self.solver.flops, 4.0 * self.solver.size * x.shape[1])):
            for own, below in self.solver.panels:
                blas.trsm(lower[own, own], x[own])
                if below.stop > below.start:
                    blas.gemm(lower[below, own], x[own], x[below], alpha=-1.0)
            for own, below in reversed(self.solver.panels):
                if below.stop > below.start:
                    blas.gemm(lower[below, own].T, x[below], x[own], alpha=-1.0)
                blas.trsm(lower[own, own], x[own], transpose=True)
        return x

    def root(self, z: Floats) -> Floats:
        x = np.array(z, order="C")
        for own, below in reversed(self.solver.panels):
            if below.stop > below.start:
                blas.gemm(self.lower[below, own], x[own], x[below])
            blas.trmm(self.lower[own, own], x[own])
        return x

    def inverse(self) -> Floats:
        """Takahashi's recursion: with X = L21 L11^-1, Z21 = -Z22 X and Z11 = A11^-1 - X' Z21."""
        storage, z = self.solver.new_band()
        with blas_threads_for(self.solver.flops):
            for own, below in reversed(self.solver.panels):
                corner = np.array(self.lower[own, own], order="F")
                blas.potri(corner)
                if below.stop > below.start:
                    x = np.array(self.lower[below, own], order="F")
                    blas.trsm(self.lower[own, own], x.T, transpose=True)
                    blas.symm(z[below, below], x, z[below, own], alpha=-1.0)
                    blas.gemm(x.T, z[below, own], corner, alpha=-1.0)
                triangle = np.tril_indices(len(corner))
                z[own, own][triangle] = corner[triangle]
        return storage[self.solver.offsets]
