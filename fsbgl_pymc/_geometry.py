"""Distances on the plane and on the sphere."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ._threads import cores
from ._types import Floats, Ints

EARTH_RADIUS_KM = 6371.0088
_FAR = 1e100
_MANY_PAIRS = 20_000
"""A search for more neighbours than this is worth starting threads for."""


@dataclass(frozen=True)
class Geometry:
    """The plane, with points (x, y), or the sphere, with points (lon, lat) in degrees.

    On the sphere distances follow great circles, and `unit` is "degrees" or "km". On the plane
    they are in the unit of the coordinates, and `unit` only names it.
    """

    sphere: bool
    unit: str = "degrees"
    variables: int = 1
    """With several, a point is a site: its last coordinate is the number of its variable."""

    def __post_init__(self) -> None:
        if self.sphere and self.unit not in ("degrees", "km"):
            raise ValueError(f"On the sphere the unit is 'degrees' or 'km', not {self.unit!r}.")

    @property
    def name(self) -> str:
        return "sphere" if self.sphere else "plane"

    @property
    def radius(self) -> float:
        """The sphere's radius in units of distance, or 0 on the plane."""
        if not self.sphere:
            return 0.0
        return EARTH_RADIUS_KM if self.unit == "km" else 180 / np.pi

    @property
    def max_distance(self) -> float:
        return np.pi * self.radius if self.sphere else np.inf

    def embed(self, points: Floats) -> Floats:
        """Cartesian coordinates, (n, 3), in which straight lines are the chords."""
        if not self.sphere:
            return np.column_stack([points[:, :2], np.zeros(len(points))])
        lon, lat = np.radians(points[:, 0] % 360), np.radians(points[:, 1])
        ring = np.where(np.abs(points[:, 1]) == 90, 0.0, np.cos(lat))
        return self.radius * np.column_stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)])

    def lift(self, points: Floats) -> Floats:
        """Those, and then any terrain that the points carry: what a covariance reads."""
        return np.hstack([self.embed(points), np.nan_to_num(points[:, 2:])])

    @property
    def of_one(self) -> "Geometry":
        """That of a single variable."""
        return replace(self, variables=1)

    def variable_of(self, points: Floats) -> Ints:
        """The number of each point's variable."""
        several = self.variables > 1
        return points[:, -1].astype(np.int64) if several else np.zeros(len(points), np.int64)

    def rows_by_variable(self, points: Floats) -> list[Ints]:
        variable = self.variable_of(points)
        return [np.flatnonzero(variable == k) for k in range(self.variables)]

    def apart(self, points: Floats) -> Floats:
        """Coordinates in which only sites of one variable can be near each other."""
        xyz = self.embed(points)
        return xyz if self.variables == 1 else np.column_stack([xyz, _FAR * points[:, -1]])

    def chord(self, distance: float) -> float:
        """The length of the straight line that spans a distance."""
        if not self.sphere:
            return distance
        return float(2 * self.radius * np.sin(min(distance / self.radius, np.pi) / 2))

    def arc(self, chord: Floats) -> Floats:
        """The distances that straight lines of these lengths span."""
        if not self.sphere:
            return chord
        return 2 * self.radius * np.arcsin(np.minimum(chord / (2 * self.radius), 1.0))

    def distances(self, a: Floats, b: Floats) -> Floats:
        """The (len(a), len(b)) matrix of distances between two sets of points."""
        return self.arc(cdist(self.embed(a), self.embed(b)))

    def neighbours(self, points: Floats, targets: Floats, k: int) -> tuple[Floats, np.ndarray]:
        """Distances to, and indices of, the k nearest points of each target, as (m, k) arrays."""
        ranks = list(range(1, min(k, len(points)) + 1))
        workers = cores() if len(targets) * len(ranks) > _MANY_PAIRS else 1
        tree = cKDTree(self.embed(points))
        chords, index = tree.query(self.embed(targets), k=ranks, workers=workers)
        return self.arc(chords), index

    def extent(self, points: Floats) -> float:
        """The distance across the points, by two sweeps for the farthest one."""
        far = points[[np.argmax(self.distances(points[:1], points))]]
        return float(self.distances(far, points).max())
