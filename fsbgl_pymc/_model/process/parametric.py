"""The full-scale process, on which every other `Process` is built.

anomaly = Psi c + S (z + noise) + measurement error,   c ~ N(0, Q^-1),  z ~ N(0, K)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._algebra.woodbury import coefficient_root
from ..._bases import Basis
from ..._data import Places
from ..._maps.sites import Sites
from ..._small_scale import Kernel, Reach, SmallScale
from ..._types import Floats
from .contract import Law
from .kriging import SpatialLaw
from .layout import Layout
from .site_values import Maps, SiteValues
from .volatile import Volatility, independent_law

_CHUNK = 4096  # places at which the basis is held at once


class Process(Protocol):
    @property
    def parametric(self) -> "Parametric": ...

    def layout(self, sites: Sites, given: Places, at: Places, reach: Reach, joint: bool) -> Layout:
        """The structure that all posterior draws share. `joint` is as in `SmallScale.domain`."""

    def at(self, layout: Layout, given: Places, at: Places, measured: bool) -> Law:
        """If the targets are `measured`, they have the errors of measurement that sites have."""


@dataclass(frozen=True, eq=False)
class Parametric:
    basis: Basis | None
    precision: Floats
    """Q: a scalar, a diagonal or a matrix."""
    small_scale: SmallScale
    kernel: Kernel
    maps: Maps
    volatility: Volatility = 0.0

    @property
    def parametric(self) -> "Parametric":
        return self

    def layout(self, sites: Sites, given: Places, at: Places, reach: Reach, joint: bool) -> Layout:
        if self.basis is not None:  # one that refuses these places should do so at once
            self.basis.reduced(at.points[:: len(at) // 50 + 1])
        return Layout(sites, at.points, self.basis, self.small_scale, reach, joint)

    def at(self, layout: Layout, given: Places, at: Places, measured: bool) -> Law:
        target = self.maps(at, measured)
        points = layout.sites.averaging is None and len(layout.sites)
        own = self.maps(given, True) if points else SiteValues(np.array(0.0))
        spatial = SpatialLaw.of(layout, self.kernel, self.precision, own, target)
        return independent_law(spatial, self.volatility)

    @cached_property
    def root(self) -> Floats:
        """R, such that the coefficients of the reduced basis are R times standard normals."""
        if self.basis is None:
            return np.empty((0, 0))
        return coefficient_root(self.basis, self.precision)

    def large_scale(self, points: Floats) -> Floats:
        """L, with L L' the covariance of the large scale at these points."""
        if self.basis is None:
            return np.empty((len(points), 0))
        return self.basis.reduced(points) @ self.root

    def coefficient_rows(self) -> tuple[Floats, Floats]:
        """The J coefficients' regression on those normals, and the variance that it leaves them."""
        assert self.basis is not None
        size, mixing = self.basis.size, self.basis.mixing
        full = self.precision if self.precision.ndim == 2 else self.precision * np.eye(size)
        covariance = np.linalg.inv(full)
        rows = np.linalg.solve(self.root, covariance if mixing is None else mixing @ covariance).T
        return rows, np.maximum(covariance.diagonal() - (rows**2).sum(axis=1), 0)

    def variance(self, places: Places) -> Floats:
        """That of a measurement at each place."""
        local = self.maps(places, True)
        small = self.kernel.variance_at(places.points) + local.nugget
        variance = local.sd**2 * small + local.measurement
        large = [(self.large_scale(run) ** 2).sum(axis=1) for run in _runs(places)]
        return variance + np.concatenate(large)

    def covariance(self, places: Places, centre: int) -> Floats:
        """That of each place with one of them, without the noise."""
        sd = self.maps(places, True).sd * np.ones(len(places))
        xyz = places.geometry.lift(places.points)
        small = self.kernel.between(places.geometry, xyz, xyz[[centre]])[:, 0]
        there = self.large_scale(places.points[[centre]])[0]
        large = [self.large_scale(run) @ there for run in _runs(places)]
        return sd * sd[centre] * small + np.concatenate(large)


def _runs(places: Places) -> list[Floats]:
    return np.split(places.points, range(_CHUNK, len(places), _CHUNK))
