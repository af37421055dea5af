"""Covariances from a global grid to any other places, by ring symmetry.

Targets that share a latitude and an offset from the grid's columns differ by a rotation that
maps the grid onto itself. They share one kriging variance, and one Fourier transform serves all.
"""

import numpy as np
import scipy.fft

from ..._geometry import Geometry
from ..._threads import spread
from ..._types import Floats
from ..kernel import Kernel
from . import bands
from .rings import ON_GRID, Rings

_BATCH_VALUES = 2**19


class RingCross:
    def __init__(
        self, geometry: Geometry, rings: Rings, kernel: Kernel, x: Floats, lower: Floats | None
    ) -> None:
        self._radius, self._rings, self._kernel, self._lower = geometry.radius, rings, kernel, lower
        self._spectra = np.ascontiguousarray(rings.spectra(x))
        self._degrees = float(np.degrees(kernel.support / geometry.radius))

    def __call__(self, targets: Floats) -> tuple[Floats, Floats]:
        rings, columns = self._rings, self._spectra.shape[2]
        steps = (targets[:, 0] - rings.origin) % 360 * rings.length / 360
        shift = np.floor(steps + ON_GRID).astype(np.int64)
        offset = np.where(steps - shift < ON_GRID, 0.0, steps - shift)
        key = np.round(offset, 10)
        order = np.lexsort((key, targets[:, 1]))
        new = np.append(True, (np.diff(key[order]) != 0) | (np.diff(targets[order, 1]) != 0))
        starts, family = np.append(np.flatnonzero(new), len(order)), np.cumsum(new) - 1
        leaders = order[new]

        product, explained = np.empty((len(targets), columns)), np.empty(len(targets))
        depth = max(columns, 2 * rings.bandwidth(self._degrees) + 1)
        batch = max(1, _BATCH_VALUES // (rings.length * depth))
        batches = range(0, len(leaders), batch)

        def run(first: int, last: int) -> None:
            for start in batches[first:last]:
                chosen = leaders[start : start + batch]
                circles, variances = self._families(targets[chosen, 1], offset[chosen])
                span = slice(starts[start], starts[start + len(chosen)])
                members, row = order[span], family[span] - start
                product[members] = circles[shift[members] % rings.length, row]
                explained[members] = variances[row]

        spread(run, len(batches), 100.0 * _BATCH_VALUES * len(batches))
        return product, explained

    def _families(self, latitudes: Floats, offsets: Floats) -> tuple[Floats, Floats]:
        """K* x at every rotation of each family, (length, families, columns), and k' D^-1 k."""
        rings, count = self._rings, len(latitudes)
        start = int(np.searchsorted(rings.latitudes, latitudes.min() - self._degrees))
        stop = int(np.searchsorted(rings.latitudes, latitudes.max() + self._degrees, side="right"))
        if start == stop:
            return np.zeros((rings.length, count, self._spectra.shape[2])), np.zeros(count)

        a, b = rings.haversines(latitudes[:, None, None], rings.latitudes[start:stop, None])
        apart = np.pi * (np.arange(rings.length) - offsets[:, None, None]) / rings.length
        haversine = np.minimum(a + b * np.sin(apart) ** 2, 1.0)
        near = haversine <= np.sin(np.radians(min(self._degrees, 180)) / 2) ** 2
        covariances = np.zeros(haversine.shape)
        covariances[near] = self._kernel(2 * self._radius * np.arcsin(np.sqrt(haversine[near])))
        weights = np.ascontiguousarray(scipy.fft.rfft(covariances).transpose(2, 0, 1).conj())
        circles = scipy.fft.irfft(weights @ self._spectra[:, start:stop], rings.length, axis=0)
        if self._lower is None:
            return circles, np.zeros(count)

        norms = rings.norms()[:, start:stop] / np.where(rings.polar[start:stop], rings.length, 1)
        coordinates = np.ascontiguousarray(weights.transpose(0, 2, 1) * norms[:, :, None])
        squares = bands.quadratic(0, rings.waves, self._lower, coordinates.view(float), start)
        return circles, squares.reshape(count, 2).sum(axis=1)
