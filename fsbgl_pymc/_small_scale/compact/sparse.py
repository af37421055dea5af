"""An engine for any locations, built on one of the sparse Cholesky solvers."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ... import _memory
from ..._aliases import Matrix
from ..._geometry import Geometry
from ..._jit import jit
from ..._recent import Recent
from ..._threads import spread
from ..._types import Floats, Ints, NotPositiveDefinite
from ..cholesky.solver import Cholesky, Solver
from ..contract import Factor
from ..cross_kernel import CrossKernel
from ..kernel import Kernel, Lags, accumulate
from .bands import dot, dots
from .contract import Cross, covering_reach
from .tile_cross import TileCross, covariances

BYTES_PER_PAIR = 64
BYTES_PER_NUMBER = {"banded": 16.0, "cholmod": 36.0, "dense": 16.0, "diagonal": 16.0}
"""At the peak, for each number in the factor. CHOLMOD's is copied out of its own storage."""
_REMEDY = "Lower the support or max_support, or use fewer locations."
_BLOCKING = 1e30
"""A location with this many times the variance of the others tells nothing, to rounding."""
_WIDE_INVERSE_FACTORISATIONS = 16


def count_pairs(tree: cKDTree, chord: float) -> float:
    """Pairs within reach, each once and with the diagonal, estimated from a sample of points."""
    sample = tree.data[tree.indices[:: max(1, tree.n // 256)]]
    return tree.n * (tree.query_ball_point(sample, chord, return_length=True).mean() + 1) / 2


@dataclass(frozen=True, eq=False)
class Pattern:
    """The pairs within some reach, as a lower triangle in compressed columns."""

    indptr: Ints
    indices: Ints
    positions: Floats
    """Where each pair's distance lies among the lags."""
    solver: Solver

    @property
    def columns(self) -> Ints:
        """That of each entry."""
        return np.repeat(np.arange(len(self.indptr) - 1, dtype=np.int32), np.diff(self.indptr))

    def lengths(self, xyz: Floats) -> Floats:
        """Each pair's chord, if the locations were at these points."""
        return chords(self.indptr, self.indices, xyz, xyz)

    def gradient(
        self, cholesky: Cholesky, outer: Sequence[Floats], weight: float
    ) -> tuple[Floats, Floats]:
        """sum(U U' for U in outer) - weight D^-1: entries, halved on the diagonal; and that."""
        entries = cholesky.inverse()
        entries *= -weight
        for x in outer:
            arguments = (self.indptr, self.indices, np.ascontiguousarray(x), entries)
            spread(_add_outer, len(x), 2.0 * len(entries) * x.shape[1], *arguments)
        diagonal = entries[self.indptr[:-1]]
        entries[self.indptr[:-1]] /= 2
        return entries, diagonal


class SparseEngine:
    def __init__(
        self, name: str, geometry: Geometry, points: Floats, order: Ints, solver: type[Solver]
    ) -> None:
        self.name, self.geometry, self.points, self.order = name, geometry, points, order
        self.size, self._solver = len(points), solver
        self._rank = np.argsort(order)
        self._recent = Recent[Pattern](4 if len(points) < 50_000 else 2)

    @cached_property
    def tree(self) -> cKDTree:
        return cKDTree(self.geometry.embed(self.points[self.order]))

    @cached_property
    def lifted(self) -> Floats:
        return self.geometry.lift(self.points[self.order])

    def transform(self, x: Matrix, trim: bool = False) -> Matrix:
        return x[self.order] if sparse.issparse(x) else np.take(x, self.order, axis=0)

    def restore(self, x: Floats) -> Floats:
        return x[self._rank]

    def cross(
        self, kernel: Kernel, x: Floats, factor: Factor | None = None, targets: int = 0
    ) -> Cross:
        block = partial(self.block, kernel)
        cross = partial(TileCross, self.geometry, kernel.support, block, self.transform(x))
        if not isinstance(factor, SparseFactor) or kernel.support == 0:
            return cross()
        solver = factor.pattern.solver
        if 4.0 * solver.size * targets > _WIDE_INVERSE_FACTORISATIONS * solver.flops:
            with suppress(MemoryError):  # solves are slower, but need no more memory
                wide = self._factor(kernel, factor.nugget, widen=2.0)
                pattern = wide.pattern
                return cross(inverse=(pattern.indptr, pattern.indices, wide.cholesky.inverse()))
        return cross(solve=factor.solve)

    def factor(
        self, kernel: Kernel, nugget: Floats, left_out: Ints | None = None
    ) -> "SparseFactor":
        if left_out is None:
            return self._factor(kernel, nugget)
        nugget = np.array(np.broadcast_to(nugget, self.size))
        nugget[left_out] = _BLOCKING * (kernel.variance + nugget.max())
        factor = self._factor(kernel, nugget)
        return replace(factor, logdet=factor.logdet - np.log(nugget[left_out]).sum())

    def _factor(self, kernel: Kernel, nugget: Floats, widen: float = 1.0) -> "SparseFactor":
        """`widen` takes the pattern, and so the selected inverse, to a multiple of the support."""
        pattern = self.pattern(widen * self._reach(kernel), kernel.lags)
        entries = self.entries(pattern, kernel)
        entries[pattern.indptr[:-1]] += nugget[self.order] if np.ndim(nugget) else nugget
        cholesky = pattern.solver.factor(entries)
        if not np.isfinite(cholesky.logdet):
            raise NotPositiveDefinite("The covariance matrix is not finite.")
        return SparseFactor(self, kernel, nugget, pattern, cholesky, cholesky.logdet)

    def block(self, kernel: Kernel, tile: Floats) -> tuple[Ints, Floats]:
        """The locations that some lifted points reach, and the covariances with those."""
        return covariances(self.geometry, self.tree, self.lifted, kernel, tile)

    def _reach(self, kernel: Kernel) -> float:
        return covering_reach(kernel, self.geometry)

    def entries(self, pattern: Pattern, kernel: Kernel) -> Floats:
        if isinstance(kernel, CrossKernel):
            return kernel.at_pairs(self.lifted, pattern.indices, pattern.columns)
        entries = kernel.at(pattern.positions)
        for term, metric in kernel.anisotropic_terms:
            mapped = self.lifted[:, : len(metric)] @ metric.T
            entries += term.at(kernel.lags.locate(pattern.lengths(mapped)))
        return entries

    def pull_back(self, pattern: Pattern, kernel: Kernel, gradient: Floats) -> Floats:
        """From a gradient in the pattern's entries to that in `kernel.theta`."""
        if isinstance(kernel, CrossKernel):
            sums = kernel.new_sums()
            kernel.add_gradient(sums, self.lifted, pattern.indices, pattern.columns, gradient)
            return kernel.in_theta(sums)
        lags, xyz = kernel.lags, self.lifted[:, : kernel.lags.axes]

        def in_table(positions: Floats) -> Floats:
            moments = lags.new_moments()
            accumulate(moments, positions, gradient)
            return lags.pull_back(moments)

        tables, metrics = [in_table(pattern.positions)], []
        for term, metric in kernel.anisotropic_terms:
            lengths = pattern.lengths(xyz @ metric.T)
            positions = lags.locate(lengths)
            tables.append(in_table(positions))
            # With d = |M h|, the derivative of log d in M is M h h' / d^2.
            weights = gradient * term.log_slopes(positions) / np.where(lengths, lengths, 1) ** 2
            apart = xyz[pattern.indices] - xyz[pattern.columns]
            metrics.append((metric @ (apart.T * weights) @ apart).ravel())
        return np.concatenate([*tables, *metrics])

    @cached_property
    def diameter(self) -> float:
        """A reach that takes in every pair, so that all wider supports share one pattern."""
        return 1.001 * float(self.geometry.arc(np.linalg.norm(self.tree.maxes - self.tree.mins)))

    def pattern(self, reach: float, lags: Lags) -> Pattern:
        reach = min(reach, self.diameter)
        return self._recent.get((reach, lags), lambda: self._analyse(reach, lags))

    def _analyse(self, reach: float, lags: Lags) -> Pattern:
        n, chord = self.size, self.geometry.chord(reach) * (1 + 1e-12)
        pairs = np.empty((0, 2), np.int64)
        if reach > 0:
            need = BYTES_PER_PAIR * count_pairs(self.tree, chord)
            _memory.require(need, "The pairs of locations within the support", _REMEDY)
            pairs = self.tree.query_pairs(chord, output_type="ndarray")
        rows, columns = (np.concatenate([side, np.arange(n)], dtype=np.int32) for side in pairs.T)
        del pairs
        # The upper triangle by rows is the lower by columns; going through columns sorts it.
        upper = sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), (n, n)).tocsr()
        indptr, indices = upper.indptr.astype(np.int64), upper.indices.astype(np.int32)
        solver = self._solver(indptr, indices)
        _memory.require(
            BYTES_PER_NUMBER[self.name] * solver.size,
            f"The {self.name} factor and its inverse",
            _REMEDY,
        )
        distances = self.geometry.arc(chords(indptr, indices, self.tree.data, self.tree.data))
        return Pattern(indptr, indices, lags.locate(distances), solver)


@dataclass(frozen=True, eq=False)
class SparseFactor:
    engine: SparseEngine
    kernel: Kernel
    nugget: Floats
    pattern: Pattern
    cholesky: Cholesky
    logdet: float

    def solve(self, x: Floats) -> Floats:
        return self.cholesky.solve(x) if x.size else x.copy()

    def root(self, z: Floats) -> Floats:
        return self.cholesky.root(z)

    def inverse_diagonal(self) -> Floats:
        return self.engine.restore(self.cholesky.inverse()[self.pattern.indptr[:-1]])

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        entries, diagonal = self.pattern.gradient(self.cholesky, outer, weight)
        in_theta = self.engine.pull_back(self.pattern, self.kernel, entries)
        return 2 * in_theta, self.engine.restore(diagonal)


@jit()
def chords(indptr: Ints, indices: Ints, xyz: Floats, other: Floats) -> Floats:
    """From xyz[i] to other[j], for each entry (i, j) of a pattern."""
    out = np.empty(len(indices))
    for j in range(len(xyz)):
        for p in range(indptr[j], indptr[j + 1]):
            square = 0.0
            for axis in range(xyz.shape[1]):
                square += (xyz[indices[p], axis] - other[j, axis]) ** 2
            out[p] = np.sqrt(square)
    return out


@jit()
def _add_outer(first: int, last: int, indptr: Ints, rows: Ints, x: Floats, out: Floats) -> None:
    """out += x x' on the pattern, for columns first to last - 1."""
    flat, k = x.ravel(), x.shape[1]
    for j in range(first, last):
        stop = indptr[j + 1]
        for p in range(indptr[j], stop - 3, 4):
            others = (rows[p] * k, rows[p + 1] * k, rows[p + 2] * k, rows[p + 3] * k)
            products = dots(flat, j * k, others, k)
            for i in range(4):
                out[p + i] += products[i]
        for p in range(stop - (stop - indptr[j]) % 4, stop):
            out[p] += dot(flat, j * k, flat, rows[p] * k, k)
