"""Locations that are their own mirror image, as regular grids are: D splits in two.

Sums and differences of mirrored values are uncorrelated. With j' the image of j, their covariances
on one half of the locations are K(i, j) + K(i, j') and K(i, j) - K(i, j'). Each has half the rows
and half the band, so the pair costs a quarter of the whole. A location on the mirror has no
difference, and its row of the second matrix is that of the identity.
It makes a gradient 2.7 times faster (`benchmarks/by_hand.py`).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..._aliases import Matrix
from ..._geometry import Geometry
from ..._recent import Recent
from ..._threads import side_by_side
from ..._types import Floats, Ints, NotPositiveDefinite
from ..cholesky.solver import Cholesky
from ..contract import Factor
from ..kernel import Kernel, Lags, accumulate
from .contract import Cross, covering_reach
from .sparse import Pattern, SparseEngine, chords

_ROUNDING = 1e-13

T = TypeVar("T")


def mirrors(geometry: Geometry, points: Floats) -> Iterator[tuple[Ints, Ints]]:
    """For each mirror along an axis: the rows on one side of it or on it, and their images."""
    xyz = geometry.embed(points)
    centre, normals = xyz.mean(axis=0), np.eye(3)[:2]
    if geometry.sphere:
        meridians = np.array([centre, xyz[np.argmin(np.abs(points[:, 1]))]])
        normals = np.cross(meridians, [0.0, 0.0, 1.0])
    tree, tolerance = cKDTree(xyz), _ROUNDING * np.ptp(xyz, axis=0).max()
    tolerance += 4 * np.spacing(np.abs(xyz).max())
    for normal in normals[np.linalg.norm(normals, axis=1) > 0]:
        normal = normal / np.linalg.norm(normal)
        height = (xyz - centre) @ normal
        images = xyz - 2 * np.outer(height, normal)
        image = tree.query(images, distance_upper_bound=tolerance)[1]
        rows = np.arange(len(xyz))
        if image.max() < len(xyz) and np.array_equal(image[image], rows):
            half = rows[(height > 0) | (image == rows)]
            if len(half) < 0.6 * len(xyz):
                yield half, image[half]


@dataclass(frozen=True, eq=False)
class _MirroredPairs:
    """The half's pattern, and those of its entries (i, j) for which j' is within reach of i."""

    pattern: Pattern
    weights: Floats
    """Of each entry in the sums' matrix: below 1 if a location lies on the mirror."""
    across: Ints
    positions: Floats


class MirroredEngine:
    """Coordinates are the sums, then the differences, each in the order of the engine `half`."""

    def __init__(self, whole: SparseEngine, half: SparseEngine, rows: Ints, images: Ints) -> None:
        self.name, self.geometry, self.points = whole.name, whole.geometry, whole.points
        self.whole, self.half, self.size = whole, half, 2 * half.size
        self._rows, self._images = rows[half.order], images[half.order]
        self.on_mirror = self._rows == self._images
        own, image = (
            sparse.eye_array(whole.size, format="csr")[side] for side in (self._rows, self._images)
        )
        norms = sparse.diags_array(np.where(self.on_mirror, 0.5, np.sqrt(0.5)))
        self.matrix = sparse.vstack([norms @ (own + image), norms @ (own - image)], format="csr")
        self._recent = Recent[_MirroredPairs](2)

    def transform(self, x: Matrix, trim: bool = False) -> Matrix:
        out, count = self.matrix @ x, self.half.size
        if trim and not sparse.issparse(out):
            sums, differences = np.linalg.norm(out.reshape(2, count, out.shape[1]), axis=1)
            if (differences <= _ROUNDING * sums).all():
                return out[:count].copy()
        return out

    def restore(self, x: Floats) -> Floats:
        return (self.matrix if len(x) == self.size else self.matrix[: len(x)]).T @ x

    def cross(
        self, kernel: Kernel, x: Floats, factor: Factor | None = None, targets: int = 0
    ) -> Cross:
        plain = (
            self.whole.factor(kernel, factor.nugget) if isinstance(factor, MirroredFactor) else None
        )
        return self.whole.cross(kernel, x, plain, targets)

    def factor(
        self, kernel: Kernel, nugget: Floats, left_out: Ints | None = None
    ) -> "MirroredFactor":
        if np.ndim(nugget) or left_out is not None:
            raise ValueError("This engine was built for one nugget, and every location.")
        reach, lags = min(covering_reach(kernel, self.geometry), self.whole.diameter), kernel.lags
        pairs = self._recent.get((reach, lags), lambda: self._pairs(reach, lags))
        pattern, across = pairs.pattern, kernel.at(pairs.positions)
        sums = kernel.at(pattern.positions)
        differences = sums.copy()
        sums[pairs.across] += across
        sums[pairs.across] *= pairs.weights
        sums[pattern.indptr[:-1]] += nugget
        differences[pairs.across] -= across
        differences[pairs.across] *= pairs.weights == 1
        differences[pattern.indptr[:-1]] += np.where(self.on_mirror, 1.0, nugget)
        factors = side_by_side(pattern.solver.factor, [sums, differences], pattern.solver.flops)
        if not np.isfinite(logdet := sum(factor.logdet for factor in factors)):
            raise NotPositiveDefinite("The covariance matrix is not finite.")
        return MirroredFactor(self, lags, nugget, pairs, factors, logdet)

    def _pairs(self, reach: float, lags: Lags) -> _MirroredPairs:
        pattern, geometry = self.half.pattern(reach, lags), self.geometry
        images = geometry.embed(self.points[self._images])
        apart = geometry.arc(chords(pattern.indptr, pattern.indices, self.half.tree.data, images))
        count = self.on_mirror[pattern.indices].astype(np.int8)
        count += np.repeat(self.on_mirror, np.diff(pattern.indptr))
        across = np.flatnonzero((apart < reach) | (count > 0))
        return _MirroredPairs(
            pattern, np.sqrt([1, 0.5, 0.25])[count[across]], across, lags.locate(apart[across])
        )


@dataclass(frozen=True, eq=False)
class MirroredFactor:
    engine: MirroredEngine
    lags: Lags
    nugget: Floats
    pairs: _MirroredPairs
    factors: Sequence[Cholesky]
    logdet: float

    def _halves(self, x: Floats) -> Floats:
        """A trimmed array has only the first."""
        count = self.engine.half.size
        return x.reshape(len(x) // count, count, x.shape[1])

    def _each(self, task: Callable[[int], T], count: int = 2) -> list[T]:
        return side_by_side(task, range(count), self.pairs.pattern.solver.flops)

    def solve(self, x: Floats) -> Floats:
        if not x.size:
            return x.copy()
        halves = self._halves(x)
        return np.vstack(self._each(lambda k: self.factors[k].solve(halves[k]), len(halves)))

    def root(self, z: Floats) -> Floats:
        return np.vstack([f.root(x) for f, x in zip(self.factors, self._halves(z), strict=False)])

    def inverse_diagonal(self) -> Floats:
        diagonal = self.pairs.pattern.indptr[:-1]
        both = np.concatenate(self._each(lambda k: self.factors[k].inverse()[diagonal]))
        return self.engine.matrix.power(2).T @ both

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        pairs, pattern, split = self.pairs, self.pairs.pattern, list(map(self._halves, outer))

        def entries(k: int) -> tuple[Floats, Floats]:
            return pattern.gradient(self.factors[k], [x[k] for x in split if k < len(x)], weight)

        (sums, first), (differences, second) = self._each(entries)
        sums[pairs.across] *= pairs.weights
        differences[pairs.across] *= pairs.weights == 1
        moments = self.lags.new_moments()
        accumulate(moments, pairs.positions, sums[pairs.across] - differences[pairs.across])
        accumulate(moments, pattern.positions, sums + differences)
        nugget = first.sum() + second[~self.engine.on_mirror].sum()
        return self.lags.pull_back(2 * moments), np.asarray(nugget)
