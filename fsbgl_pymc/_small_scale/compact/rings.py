"""Latitude rings that share one evenly spaced circle of longitudes, and their Fourier transform."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ..._geometry import Geometry
from ..._threads import spread
from ..._types import Bools, Floats, Ints

ON_GRID = 1e-9
"""How far a longitude may lie from its grid line, as a share of the spacing."""
_RUN_VALUES, _FLOPS_PER_VALUE = 2**15, 100.0


@dataclass(frozen=True, eq=False)
class Rings:
    """A global grid. A pole is a ring with one point, which has only wavenumber 0."""

    latitudes: Floats
    origin: float
    """The longitude of the first column."""
    length: int
    """Points on a ring."""
    cell: Ints
    """For each location, ring * length + column."""

    @classmethod
    def around(cls, geometry: Geometry, points: Floats, slack: float = 1.0) -> "Rings | None":
        """The grid that holds these points in at most `slack` times as many, if there is one."""
        if not geometry.sphere:
            return None
        latitudes, ring = np.unique(points[:, 1], return_inverse=True)
        polar = np.abs(points[:, 1]) == 90
        longitudes = np.unique(points[~polar, 0] % 360)
        if len(longitudes) < 2 or len(latitudes) * len(longitudes) > 3 * slack * len(points):
            return None
        gaps = np.diff(longitudes, append=longitudes[0] + 360)
        fewest = round(360 / gaps[gaps > 1e-9].min())
        poles = int(np.sum(np.abs(latitudes) == 90))
        for length in range(fewest, 9 * fewest, fewest):
            if (len(latitudes) - poles) * length + poles > slack * len(points):
                return None
            steps = (longitudes - longitudes[0]) * length / 360
            if np.abs(steps - np.round(steps)).max() < ON_GRID:
                column = np.round((points[:, 0] - longitudes[0]) * length / 360).astype(np.int64)
                cell = ring * length + np.where(polar, 0, column % length)
                return cls(latitudes, float(longitudes[0]), length, cell)
        return None

    @property
    def waves(self) -> int:
        return self.length // 2 + 1

    @cached_property
    def polar(self) -> Bools:
        return np.abs(self.latitudes) == 90

    @cached_property
    def multiplicity(self) -> Floats:
        """2 for a wavenumber that has a sine as well as a cosine, and otherwise 1."""
        wave = np.arange(self.waves)
        return np.where((wave == 0) | (2 * wave == self.length), 1.0, 2.0)

    def filled(self) -> tuple["Rings", Ints]:
        """The same grid with one location in every cell, and the place of ours among those."""
        occupied = np.ones((len(self.latitudes), self.length), bool)
        occupied[self.polar, 1:] = False
        cell = np.flatnonzero(occupied)
        whole = Rings(self.latitudes, self.origin, self.length, cell)
        return whole, np.searchsorted(cell, self.cell)

    def points(self) -> Floats:
        ring, column = np.divmod(self.cell, self.length)
        return np.column_stack([self.origin + 360 * column / self.length, self.latitudes[ring]])

    def closest(self) -> float:
        """The least angle, in radians, between two points of the grid."""
        narrowest = np.cos(np.radians(np.abs(self.latitudes[~self.polar]).max()))
        along = 2 * np.arcsin(narrowest * np.sin(np.pi / self.length))
        return float(np.radians(np.diff(self.latitudes)).min(initial=along))

    def bandwidth(self, degrees: float) -> int:
        """The most rings that lie to one side of a ring, within this distance."""
        ends = np.searchsorted(self.latitudes, self.latitudes + degrees, side="right")
        return int(np.max(ends - np.arange(len(ends)))) - 1

    def haversines(self, lat: Floats, other: Floats) -> tuple[Floats, Floats]:
        """(a, b) such that sin^2(distance / 2) = a + b sin^2(longitude apart / 2)."""

        def cosine(x: Floats) -> Floats:
            return np.sin(np.radians(90 - np.abs(x)))

        return np.sin(np.radians(lat - other) / 2) ** 2, cosine(lat) * cosine(other)

    def spectra(self, x: Floats) -> np.ndarray:
        """Unnormalised transforms along the rings, (waves, rings, columns)."""
        return self._spectra(x, slice(0, len(self.latitudes)))

    def norms(self) -> Floats:
        """The factors, (waves, rings), that make `spectra` orthonormal."""
        points = np.where(self.polar, 1, self.length)
        return np.sqrt(self.multiplicity[:, None] / points)

    def transform(self, x: Floats) -> Floats:
        """Real orthonormal coordinates, in rows ordered by (wavenumber, ring, cosine or sine)."""
        out, norms = np.empty((self.waves, len(self.latitudes), 2, x.shape[1])), self.norms()

        def some(run: slice) -> None:
            spectra = self._spectra(x, run)
            np.multiply(spectra.real, norms[:, run, None], out=out[:, run, 0])
            np.multiply(spectra.imag, norms[:, run, None], out=out[:, run, 1])

        self._by_runs(some, x.shape[1])
        return out.reshape(2 * self.waves * len(self.latitudes), x.shape[1])

    def restore(self, x: Floats) -> Floats:
        """The inverse of `transform`, for all wavenumbers or only the first few."""
        (rows, k), count = x.shape, len(self.latitudes)
        parts = x.reshape(rows // (2 * count), count, 2, k).swapaxes(0, 1)
        out, factors = np.empty((len(self.cell), k)), 1 / self.norms().T[:, : parts.shape[1], None]

        def some(run: slice) -> None:
            spectra = np.zeros((run.stop - run.start, self.waves, k), complex)
            given = spectra[:, : parts.shape[1]]
            np.multiply(parts[run, :, 0], factors[run], out=given.real)
            np.multiply(parts[run, :, 1], factors[run], out=given.imag)
            grid = scipy.fft.irfft(spectra, self.length, axis=1)
            grid[self.polar[run], 0] = spectra[self.polar[run], 0].real
            locations, cells = self._within(run)
            out[locations] = np.take(grid.reshape(-1, k), cells, axis=0)

        self._by_runs(some, k)
        return out

    def _spectra(self, x: Floats, run: slice) -> np.ndarray:
        (locations, cells), count = self._within(run), run.stop - run.start
        grid = np.zeros((count * self.length, x.shape[1]))
        grid[cells] = x[locations]
        spectra = scipy.fft.rfft(grid.reshape(count, self.length, x.shape[1]), axis=1)
        spectra[self.polar[run], 1:] = 0
        return spectra.swapaxes(0, 1)

    @cached_property
    def _sorted(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.cell)
        return order, self.cell[order]

    def _within(self, run: slice) -> tuple[Ints, Ints]:
        """The locations on a run of rings, and their cells counted from its start."""
        order, cells = self._sorted
        low, high = np.searchsorted(cells, [run.start * self.length, run.stop * self.length])
        return order[low:high], cells[low:high] - run.start * self.length

    def _by_runs(self, task: Callable[[slice], None], columns: int) -> None:
        """On runs of rings that fit the cache, shared between the cores."""

        def some(first: int, last: int) -> None:
            step = max(1, _RUN_VALUES // (self.length * columns))
            for start in range(first, last, step):
                task(slice(start, min(start + step, last)))

        if columns:
            spread(some, len(self.latitudes), _FLOPS_PER_VALUE * len(self.cell) * columns)
