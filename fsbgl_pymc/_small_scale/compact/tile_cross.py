"""Covariances from scattered locations to other places, in dense tiles of nearby targets.

The kriging variance needs k' D^-1 k for each target. A few targets get it from solves. Many get
it from a selected inverse out to twice the support, which holds every pair that one target
reaches, and after which a target costs the same however many locations there are.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..._geometry import Geometry
from ..._jit import jit
from ..._types import Floats, Ints
from ..kernel import Kernel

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


def covariances(
    geometry: Geometry, tree: cKDTree, lifted: Floats, kernel: Kernel, tile: Floats
) -> tuple[Ints, Floats]:
    """The tree's points within the support of a tile, ascending, and the covariances."""
    centre, chord = tile[:, :3].mean(axis=0), geometry.chord(kernel.reach(geometry))
    radius = (np.linalg.norm(tile[:, :3] - centre, axis=1).max() + chord) * (1 + 1e-12)
    near = np.array(tree.query_ball_point(centre, radius, return_sorted=True), dtype=np.int64)
    block = kernel.between(geometry, tile, lifted[near])
    reached = block.any(axis=0)
    return near[reached], block[:, reached]


@dataclass(frozen=True, eq=False)
class TileCross:
    """A `Cross`. It finds k' D^-1 k from `inverse` or by `solve`, if it has either."""

    geometry: Geometry
    support: float
    block: Callable[[Floats], tuple[Ints, Floats]]
    """From a tile to the locations that it reaches, and the covariances with those."""
    x: Floats
    inverse: tuple[Ints, Ints, Floats] | None = None
    solve: Callable[[Floats], Floats] | None = None

    def __call__(self, targets: Floats) -> tuple[Floats, Floats]:
        product, explained = np.zeros((len(targets), self.x.shape[1])), np.zeros(len(targets))
        if self.support == 0:
            return product, explained
        lifted = self.geometry.lift(targets)
        for index in tiles(lifted[:, :3], self.support, 32 if self.solve is None else 128):
            near, block = self.block(lifted[index])
            product[index] = block @ self.x[near]
            if self.inverse is not None:
                # Pairs that no one target reaches are absent, and would be multiplied by 0.
                half = _lower_block(*self.inverse, near)
                explained[index] = 2 * np.einsum("ij,ij->i", block @ half, block)
            elif self.solve is not None:
                columns = np.zeros((len(self.x), len(index)))
                columns[near] = block.T
                explained[index] = np.einsum("ij,ji->i", block, self.solve(columns)[near])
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
