"""The covariances between rings of latitude, and their cosine transforms along the rings."""

from dataclasses import dataclass

import numpy as np

from ..._jit import jit
from ..._threads import spread
from ..._types import Floats, Ints
from ..cholesky.compiled_blas import product
from ..kernel import Kernel, Lags, accumulate, interpolate
from .rings import Rings

_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True, eq=False)
class RingPairs:
    """For each ring, a (width, longitudes apart) table of positions among the lags.

    If the equator is a mirror of the grid, only the southern rings have tables.
    """

    count: int
    width: int
    order: Ints
    """The rings with tables, shuffled so that each core gets its share of the long polar ones."""
    starts: Ints
    positions: Floats
    cosines: Floats

    @classmethod
    def within(cls, rings: Rings, radius: float, reach: float, lags: Lags) -> "RingPairs":
        count, width = len(rings.latitudes), rings.bandwidth(np.degrees(reach / radius)) + 1
        mirrored = np.abs(rings.latitudes + rings.latitudes[::-1]).max() < 1e-13
        own, wave = (count + 1) // 2 if mirrored else count, np.arange(rings.waves)
        apart = np.sin(np.pi * wave / rings.length) ** 2
        limit = np.sin(min(reach / radius, np.pi) / 2) ** 2
        tables = []
        for ring, lat in enumerate(rings.latitudes[:own]):
            a, b = rings.haversines(lat, rings.latitudes[ring : ring + width, None])
            haversine = a + b * apart
            haversine = haversine[:, : np.sum(haversine <= limit * (1 + 1e-15), axis=1).max()]
            table = np.full((width, haversine.shape[1]), lags.intervals + 1.0)
            table[: len(a)] = lags.locate(2 * radius * np.arcsin(np.sqrt(haversine.clip(max=1))))
            tables.append(table.ravel())
        angles = 2 * np.pi * (np.outer(wave, wave) % rings.length) / rings.length
        return cls(
            count,
            width,
            np.argsort(np.arange(own) * _GOLDEN % 1),
            np.cumsum([0, *map(len, tables)]),
            np.concatenate(tables),
            rings.multiplicity[:, None] * np.cos(angles),
        )

    def spectra(self, kernel: Kernel, blocks: Floats) -> None:
        """Fill in the (waves, rings, width) bands of K."""
        own = len(self.order)
        spread(_fill, own, 30.0 * blocks.size, *self._table, kernel.polynomials, blocks)
        spread(_reflect, len(blocks), 4.0 * blocks.size, own, False, blocks)

    def pull_back(self, lags: Lags, blocks: Floats) -> Floats:
        """From a gradient in the bands, which is overwritten, to that in the kernel's values."""
        own, shape = len(self.order), lags.new_moments().shape
        spread(_reflect, len(blocks), 4.0 * blocks.size, own, True, blocks)
        moments = spread(_pull, own, 30.0 * blocks.size, *self._table, shape, blocks)
        return lags.pull_back(np.sum(moments, axis=0))

    @property
    def _table(self) -> tuple[Ints, Ints, Floats, Floats]:
        return self.order, self.starts, self.positions, self.cosines


@jit()
def _reflect(first: int, last: int, own: int, back: bool, blocks: Floats) -> None:
    """Copy the bands after ring `own` from their mirror images, or add them `back` to those."""
    _, n, width = blocks.shape
    for w in range(first, last):
        band = blocks[w].ravel()
        for ring in range(own, n):
            for o in range(width):
                at, image = np.uint64(ring * width + o), np.uint64((n - 1 - ring - o) * width + o)
                if not back:
                    band[at] = band[image] if ring + o < n else 0.0
                elif ring + o < n:
                    band[image] += band[at]


@jit()
def _fill(
    first: int,
    last: int,
    order: Ints,
    starts: Ints,
    positions: Floats,
    cosines: Floats,
    polynomials: Floats,
    blocks: Floats,
) -> None:
    """Cosine transforms of the covariances between each ring and those just north of it."""
    width = blocks.shape[2]
    for ring in order[first:last]:
        values = np.empty(starts[ring + 1] - starts[ring])
        interpolate(polynomials, positions[starts[ring] : starts[ring + 1]], values)
        apart = len(values) // width
        table = values.reshape(width, apart)
        product(1.0, cosines[:apart], True, table, True, 0.0, blocks[:, ring])


@jit()
def _pull(
    first: int,
    last: int,
    order: Ints,
    starts: Ints,
    positions: Floats,
    cosines: Floats,
    shape: tuple[int, int],
    blocks: Floats,
) -> Floats:
    """The transpose of `_fill`, counting the entries above the diagonal too."""
    width, moments = blocks.shape[2], np.zeros(shape)
    for ring in order[first:last]:
        apart = (starts[ring + 1] - starts[ring]) // width
        gradient = np.empty((width, apart))
        product(2.0, blocks[:, ring], True, cosines[:apart], True, 0.0, gradient)
        for i in range(apart):
            gradient[0, i] /= 2
        accumulate(moments, positions[starts[ring] : starts[ring + 1]], gradient.ravel())
    return moments
