"""Regular sets of centres that cover a domain: a rectangle, a region of the sphere or the globe."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, cKDTree

from .._geometry import Geometry
from .._types import Bools, Floats, Ints

SPHERE = Geometry(sphere=True)
# Within this many degrees of its origin, the map of a region shrinks no distance by over 27%.
REGION_RADIUS = 75.0


@dataclass(frozen=True, eq=False)
class Lattice:
    """Centres (k, 2), their typical distance apart, and the (e, 2) pairs of nearest neighbours."""

    centres: Floats
    spacing: float
    edges: Ints
    ring: Ints
    """How many spacings each centre lies beyond those that cover the domain."""

    def subset(self, keep: Bools) -> "Lattice":
        renumbered = np.cumsum(keep) - 1
        edges = renumbered[self.edges[keep[self.edges].all(axis=1)]]
        return Lattice(self.centres[keep], self.spacing, edges, self.ring[keep])


@dataclass(frozen=True, eq=False)
class Rectangle:
    """A box on the plane or, given the rows (east, north, up) of a `frame`, on a map of a region.

    The map is azimuthal equidistant, in degrees, so it knows neither seams nor poles.
    """

    low: Floats
    high: Floats
    frame: Floats | None = None

    def lattice(self, nodes: int, level: int, buffer: int = 0) -> Lattice:
        """A square lattice over the box, with `nodes` along its longer side at level 0.

        `buffer` adds that many rings of centres around it.
        """
        sides = self.high - self.low
        longest = sides.max() or 1.0
        cells = (nodes - 1) * 2**level if nodes > 1 else 2**level - 1
        spacing = longest / max(cells, 0.5)
        counts = np.ceil(cells * sides / longest - 1e-4).astype(int) + 1
        steps = np.indices(tuple(counts + 2 * buffer)).reshape(2, -1).T - (counts - 1) / 2 - buffer
        ring = np.maximum(np.abs(steps) - (counts - 1) / 2, 0).max(axis=1).astype(int)
        edges = cKDTree(steps).query_pairs(1.2, output_type="ndarray")
        centres = (self.low + self.high) / 2 + spacing * steps
        if self.frame is not None:
            angle = np.radians(np.hypot(*centres.T))
            sideways = np.radians(centres) * np.sinc(angle / np.pi)[:, None]
            centres = _lon_lat(np.column_stack([sideways, np.cos(angle)]) @ self.frame)
        return Lattice(centres, spacing, edges, ring)


@dataclass(frozen=True)
class Globe:
    """The whole sphere."""

    def lattice(self, nodes: int, level: int, buffer: int = 0) -> Lattice:
        """An icosahedral lattice, with about `nodes` (but at least 4) from pole to pole at level 0.

        With `nodes=1`, level 0 is one centre and the 12 of the icosahedron come next. A globe has
        no edge, and so no buffer.
        """
        if nodes == 1 and level == 0:
            return Lattice(np.array([[0.0, 90.0]]), 180.0, np.empty((0, 2), int), np.zeros(1, int))
        cuts = 2 ** (level - 1) if nodes == 1 else max(1, round((nodes - 1) / 3)) * 2**level
        vertices = _geodesic(cuts)
        edges = _edges(ConvexHull(vertices).simplices)
        chords = np.linalg.norm(vertices[edges[:, 0]] - vertices[edges[:, 1]], axis=1)
        ring = np.zeros(len(vertices), int)
        return Lattice(_lon_lat(vertices), SPHERE.radius * chords.mean(), edges, ring)


def domain_of(points: Floats, sphere: bool) -> Rectangle | Globe:
    """The simplest domain that holds the points."""
    if not sphere:
        return Rectangle(points.min(axis=0), points.max(axis=0))
    vectors = SPHERE.embed(points) / SPHERE.radius
    lon, lat = np.radians(_lon_lat(vectors.mean(axis=0, keepdims=True))[0])
    east = np.array([-np.sin(lon), np.cos(lon), 0.0])
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    frame = np.array([east, np.cross(up, east), up])
    local = vectors @ frame.T
    angle = np.arctan2(np.hypot(local[:, 0], local[:, 1]), local[:, 2])
    if np.degrees(angle.max()) > REGION_RADIUS:
        return Globe()
    mapped = np.degrees(local[:, :2]) / np.sinc(angle / np.pi)[:, None]
    return Rectangle(mapped.min(axis=0), mapped.max(axis=0), frame)


def _lon_lat(vectors: Floats) -> Floats:
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _edges(triangles: Ints) -> Ints:
    sides = np.concatenate([triangles[:, pair] for pair in combinations(range(3), 2)])
    return np.unique(np.sort(sides, axis=1), axis=0).astype(int)


def _geodesic(cuts: int) -> Floats:
    """The 10 cuts^2 + 2 unit vectors that cut each edge of an icosahedron into `cuts` parts."""
    belt = [(36.0 * k, (-1) ** k * np.degrees(np.arctan(0.5))) for k in range(10)]
    corners = SPHERE.embed(np.array([(0.0, 90.0), *belt, (0.0, -90.0)]))
    shares = [(i, j, cuts - i - j) for i in range(cuts + 1) for j in range(cuts + 1 - i)]
    # Whole-number weights on the corners identify the vertices that faces share, exactly.
    weights = np.array(shares) @ np.eye(12, dtype=int)[ConvexHull(corners).simplices]
    vertices = np.unique(weights.reshape(-1, 12), axis=0)[::-1] @ corners
    return vertices / np.linalg.norm(vertices, axis=1, keepdims=True)
