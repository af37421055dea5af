"""Latitude rings that share one evenly spaced circle of longitudes, and their Fourier transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from ..._geometry import Geometry
from ..._types import Bools, Floats, Ints

ON_GRID = 1e-9
"""How far a longitude may lie from its grid line, as a share of the spacing."""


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
        grid = np.zeros((len(self.latitudes) * self.length, x.shape[1]))
        grid[self.cell] = x
        by_ring = grid.reshape(len(self.latitudes), self.length, x.shape[1])
        spectra = scipy.fft.rfft(by_ring, axis=1).transpose(1, 0, 2)
        spectra[1:, self.polar] = 0
        return spectra

    def norms(self) -> Floats:
        """The factors, (waves, rings), that make `spectra` orthonormal."""
        points = np.where(self.polar, 1, self.length)
        return np.sqrt(self.multiplicity[:, None] / points)

    def transform(self, x: Floats) -> Floats:
        """Real orthonormal coordinates, in rows ordered by (wavenumber, ring, cosine or sine)."""
        out = np.empty((self.waves, len(self.latitudes), 2, x.shape[1]))
        norms = self.norms()[:, :, None]
        for columns in _column_batches(x):
            spectra = self.spectra(x[:, columns])
            np.multiply(spectra.real, norms, out=out[:, :, 0, columns])
            np.multiply(spectra.imag, norms, out=out[:, :, 1, columns])
        return out.reshape(2 * self.waves * len(self.latitudes), x.shape[1])

    def restore(self, x: Floats) -> Floats:
        """The inverse of `transform`, for all wavenumbers or only the first few."""
        out = np.empty((len(self.cell), x.shape[1]))
        for columns in _column_batches(out):
            parts = x[:, columns]
            parts = parts.reshape(-1, len(self.latitudes), 2, parts.shape[1])
            spectra = (parts[:, :, 0] + 1j * parts[:, :, 1]) / self.norms()[: len(parts), :, None]
            grid = scipy.fft.irfft(spectra.transpose(1, 0, 2), self.length, axis=1)
            grid[self.polar, 0] = parts[0, self.polar, 0]
            out[:, columns] = grid.reshape(-1, grid.shape[2])[self.cell]
        return out


def _column_batches(x: Floats) -> list[slice]:
    """Slices that keep the transform's temporaries small."""
    step = max(8, 2**22 // len(x))
    return [slice(start, start + step) for start in range(0, x.shape[1], step)]
