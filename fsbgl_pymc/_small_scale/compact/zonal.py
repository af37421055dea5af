"""The zonal engine: on a global grid, a Fourier transform splits D into small banded blocks.

The covariance between two rings depends only on the difference in longitude, so D is
block-circulant. Wavenumber w sees one real (rings x rings) matrix, whose (r, s) entry is the
cosine transform at w of the covariances from a point of ring r to the points of ring s.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ... import _memory
from ..._aliases import Matrix
from ..._geometry import Geometry
from ..._recent import Recent
from ..._threads import spread
from ..._types import Floats, Ints, NotPositiveDefinite
from ..contract import Factor
from ..kernel import Kernel, Lags
from . import band_factors, bands
from .contract import Cross, covering_reach
from .ring_cross import RingCross
from .ring_pairs import RingPairs
from .rings import Rings

_ROUNDING = 1e-13


def zonal_bytes(rings: Rings, degrees: float) -> float:
    """The factor, its gradient and the table of pairs, at this support."""
    return 3 * 8.0 * rings.waves * len(rings.latitudes) * (rings.bandwidth(degrees) + 1)


class ZonalEngine:
    name = "zonal"

    def __init__(self, geometry: Geometry, points: Floats, rings: Rings) -> None:
        self.geometry, self.points, self.rings = geometry, points, rings
        self.size = 2 * rings.waves * len(rings.latitudes)
        self._recent = Recent[RingPairs](4)

    def transform(self, x: Matrix, trim: bool = False) -> Floats:
        out = self.rings.transform(x if isinstance(x, np.ndarray) else x.toarray())
        if not trim or not out.size:
            return out
        by_wave = out.reshape(self.rings.waves, -1, out.shape[1])
        energy = np.einsum("wrk,wrk->wk", by_wave, by_wave)
        used = np.flatnonzero((energy > _ROUNDING**2 * energy.sum(axis=0)).any(axis=1))
        return by_wave[: used.max(initial=0) + 1].reshape(-1, out.shape[1]).copy()

    def restore(self, x: Floats) -> Floats:
        return self.rings.restore(x)

    def cross(
        self, kernel: Kernel, x: Floats, factor: Factor | None = None, targets: int = 0
    ) -> Cross:
        lower = factor.lower if isinstance(factor, ZonalFactor) else None
        return RingCross(self.geometry, self.rings, kernel, x, lower)

    def factor(self, kernel: Kernel, nugget: Floats, left_out: Ints | None = None) -> "ZonalFactor":
        if np.ndim(nugget) or left_out is not None:
            raise ValueError(
                "The zonal engine takes one nugget, and every location. Let the noise vary through "
                "`scale`, or use engine='auto'."
            )
        rings, reach = (
            self.rings,
            min(covering_reach(kernel, self.geometry), self.geometry.max_distance),
        )
        pairs = self._recent.get((reach, kernel.lags), lambda: self._pairs(reach, kernel.lags))
        blocks = np.empty((rings.waves, pairs.count, pairs.width))
        pairs.spectra(kernel, blocks)
        self._fold_poles(blocks)
        blocks[:, :, 0] += nugget
        blocks[1:, rings.polar, 0] = 1.0
        work = 4.0 * blocks.size * pairs.width
        if not all(spread(band_factors.factor, rings.waves, work, blocks)):
            raise NotPositiveDefinite("The covariance matrix is not positive definite.")
        logdet = 2 * rings.multiplicity @ np.log(blocks[:, :, 0]).sum(axis=1)
        return ZonalFactor(self, kernel.lags, pairs, blocks, float(logdet))

    def _pairs(self, reach: float, lags: Lags) -> RingPairs:
        rings, radius = self.rings, self.geometry.radius
        degrees = np.degrees(reach / radius)
        _memory.require(
            zonal_bytes(rings, degrees), "The zonal factor", "Lower the support or max_support."
        )
        return RingPairs.within(rings, radius, reach, lags)

    def _fold_poles(self, blocks: Floats) -> None:
        """Turn rings of coincident points into single points. The map is its own transpose."""
        for pole in np.flatnonzero(self.rings.polar):
            offsets = np.arange(min(blocks.shape[2], pole + 1))
            for rows, columns in ((pole, slice(None)), (pole - offsets, offsets)):
                blocks[0, rows, columns] /= np.sqrt(self.rings.length)
                blocks[1:, rows, columns] = 0


@dataclass(frozen=True, eq=False)
class ZonalFactor:
    engine: ZonalEngine
    lags: Lags
    pairs: RingPairs
    lower: Floats
    logdet: float

    def _stacked(self, x: Floats) -> Floats:
        """One block of rows for each wavenumber, with the cosines and sines side by side."""
        count = self.lower.shape[1]
        return np.ascontiguousarray(x).reshape(len(x) // (2 * count), count, 2 * x.shape[1])

    def solve(self, x: Floats) -> Floats:
        stack = self._stacked(x)
        out = np.empty(stack.shape)
        spread(bands.solve, len(stack), 4.0 * x.size * self.pairs.width, self.lower, stack, out)
        return out.reshape(x.shape)

    def root(self, z: Floats) -> Floats:
        stack = self._stacked(z)
        out = np.zeros_like(stack)
        spread(bands.multiply, len(stack), 2.0 * z.size * self.pairs.width, self.lower, stack, out)
        return out.reshape(z.shape)

    def _inverse(self, weights: Floats) -> Floats:
        out = np.empty(self.lower.shape)
        work = 4.0 * out.size * self.pairs.width
        spread(band_factors.invert, len(out), work, self.lower, weights, out)
        out[1:, self.engine.rings.polar, 0] = 0
        return out

    def inverse_diagonal(self) -> Floats:
        rings = self.engine.rings
        traces = self._inverse(rings.multiplicity)[:, :, 0].sum(axis=0)
        return (traces / np.where(rings.polar, 1, rings.length))[rings.cell // rings.length]

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        blocks = self._inverse(-weight * self.engine.rings.multiplicity)
        for x in outer:
            stack = self._stacked(x)
            spread(bands.add_outer, len(stack), 2.0 * x.size * self.pairs.width, stack, blocks)
        nugget = blocks[:, :, 0].sum()
        self.engine._fold_poles(blocks)
        return self.pairs.pull_back(self.lags, blocks), np.asarray(nugget)
