"""Compactly supported radial functions at several resolutions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.spatial import cKDTree

from .._geometry import Geometry
from .._types import Floats, Ints
from .checks import as_points, check_count
from .lattices import Globe, Lattice, Rectangle, domain_of

NEGLIGIBLE = 0.01  # a function that stays below this at every datum does not touch the data
MAX_CENTRES = 1_000_000
ROWS_AT_ONCE, DENSE_ROWS_AT_ONCE = 50_000, 5_000


@dataclass(frozen=True, eq=False)
class Layout:
    """Each function's centre, chordal radius and level, and the pairs of lattice neighbours."""

    sphere: bool
    centres: Floats
    radii: Floats
    level: Ints
    edges: Ints
    precision: Floats | None = None
    """(J, J), a block for each level: the law for which the functions are normalised, if any."""

    @classmethod
    def of(cls, lattices: Sequence[Lattice], overlap: float, sphere: bool) -> "Layout":
        """From one lattice for each level."""
        counts = [len(lattice.centres) for lattice in lattices]
        starts = np.cumsum(counts) - counts
        return cls(
            sphere=sphere,
            centres=np.concatenate([lattice.centres for lattice in lattices]),
            radii=overlap * np.repeat([lattice.spacing for lattice in lattices], counts),
            level=np.repeat(np.arange(len(lattices)), counts),
            edges=np.concatenate([each.edges + starts[k] for k, each in enumerate(lattices)]),
        )

    @cached_property
    def _covariances(self) -> dict[int, Floats]:
        assert self.precision is not None
        members = {int(level): self.level == level for level in np.unique(self.level)}
        return {k: np.linalg.inv(self.precision[np.ix_(own, own)]) for k, own in members.items()}

    def normalise(self, values: sparse.csr_array, level: int) -> sparse.csr_array:
        """One level's rows phi, each divided by sqrt(phi Q^-1 phi'), the sd of the field there."""
        if self.precision is None:
            return values
        variance = np.zeros(values.shape[0])
        for start in range(0, len(variance), DENSE_ROWS_AT_ONCE):
            rows = values[start : (end := start + DENSE_ROWS_AT_ONCE)]
            variance[start:end] = rows.multiply(rows @ self._covariances[level]).sum(axis=1)
        sd = np.sqrt(np.where(variance > 0, variance, 1))
        return sparse.csr_array(values.multiply(1 / sd[:, None]))


@dataclass(frozen=True)
class WendlandBasis:
    """Wendland functions on lattices that halve their spacing at each level, as in LatticeKrig.

    Each function is (1 - r)^6 (35 r^2 + 18 r + 3) / 3 for r < 1, where r is the distance to its
    centre (the chord, on the sphere) over its radius. Fitting lays the lattices over the data:
    square ones on the plane or on a region of the sphere, and icosahedral ones (12, 42, 162, ...
    centres) on the globe. Functions that stay below 0.01 at all the data are dropped. With
    `precision="lattice"` none is, the lattices gain a buffer, and the functions are normalised.

    Parameters
    ----------
    levels : int
        The number of lattices.
    nodes : int
        The number of centres along the longer side of the coarsest lattice. On the globe it is
        the number from pole to pole, rounded to 1, 4, 7, 10, ...
    overlap : float
        The radius of a function, in spacings of its lattice; at least 1.
    layout : optional
        The centres, which `sized_to` and fitting set.

    Examples
    --------
    >>> points = np.random.default_rng(0).uniform(size=(500, 2))
    >>> basis = WendlandBasis(levels=2).sized_to(points)
    >>> basis(points).shape
    (500, 65)
    """

    levels: int = 3
    nodes: int = 4
    overlap: float = 2.5
    layout: Layout | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_count("levels", self.levels)
        check_count("nodes", self.nodes)
        if not 1 <= self.overlap < np.inf:
            raise ValueError(
                f"`overlap` must be finite and at least 1 to leave no gaps, not {self.overlap}."
            )
        if (int(self.nodes) * 2 ** (int(self.levels) - 1)) ** 2 > MAX_CENTRES:
            raise ValueError(
                f"{self.levels} levels from {self.nodes} nodes are too many functions for a J x J "
                "precision matrix. Use fewer, and leave finer scales to the covariance."
            )

    @property
    def level(self) -> Ints:
        """The level of each function, (J,), from 0 for the coarsest.

        Examples
        --------
        >>> WendlandBasis(levels=2, nodes=2).sized_to([[0, 0], [1, 0]]).level
        array([0, 0, 1, 1, 1])
        """
        return self._sized.level

    @property
    def centres(self) -> Floats:
        """The (lon, lat) or (x, y) of each function, (J, 2).

        Examples
        --------
        >>> WendlandBasis(levels=1, nodes=3).sized_to([[0, 0], [1, 0]]).centres.tolist()
        [[0.0, 0.0], [0.5, 0.0], [1.0, 0.0]]
        """
        return self._sized.centres

    def sized_to(self, points: ArrayLike, *, sphere: bool = False) -> "WendlandBasis":
        """This basis laid over some points.

        Parameters
        ----------
        points : (n, 2) array
            Where the data lie.
        sphere : bool
            Whether the points are (lon, lat) in degrees, and not (x, y).

        Examples
        --------
        >>> poles = [[0, 90], [0, -90]]
        >>> WendlandBasis(levels=1).sized_to(poles, sphere=True).centres.shape
        (12, 2)
        """
        return Footprint.of(as_points(points, sphere), sphere).cover(self)

    def __call__(self, points: ArrayLike) -> sparse.csr_array:
        """The sparse (n, J) values of the functions.

        Parameters
        ----------
        points : (n, 2) array
            In the coordinates that the basis was sized to.

        Examples
        --------
        >>> basis = WendlandBasis(levels=1, nodes=2).sized_to([[0, 0], [1, 0]])
        >>> basis([[0, 0]]).toarray().round(2).tolist()
        [[1.0, 0.25]]
        """
        layout = self._sized
        geometry = Geometry(layout.sphere)
        places = geometry.embed(as_points(points, layout.sphere))
        centres = geometry.embed(layout.centres)
        levels = [
            (cKDTree(centres[layout.level == level]), layout.radii[layout.level == level][0])
            for level in np.unique(layout.level)
        ]
        blocks = []
        for start in range(0, max(len(places), 1), ROWS_AT_ONCE):
            rows = cKDTree(places[start : start + ROWS_AT_ONCE])
            parts = [layout.normalise(_values(rows, *level), k) for k, level in enumerate(levels)]
            blocks.append(sparse.hstack(parts, format="csr"))
        return sparse.csr_array(sparse.vstack(blocks, format="csr"))

    @property
    def _sized(self) -> Layout:
        if self.layout is None:
            raise ValueError(
                "A WendlandBasis takes its centres from the data's domain. Pass it as `basis=` to "
                "`fit`, or call `sized_to(points)` first."
            )
        return self.layout


@dataclass(frozen=True, eq=False)
class Footprint:
    """Where the data lie, in a form that any number of bases can be laid over."""

    geometry: Geometry
    domain: Rectangle | Globe
    tree: cKDTree

    @classmethod
    def of(cls, points: Floats, sphere: bool) -> "Footprint":
        geometry = Geometry(sphere)
        tree = cKDTree(geometry.embed(points), balanced_tree=False)
        return cls(geometry, domain_of(points, sphere), tree)

    def cover(self, basis: WendlandBasis) -> WendlandBasis:
        lattices = [
            self._touching(self.domain.lattice(basis.nodes, level), basis.overlap)
            for level in range(basis.levels)
        ]
        return replace(basis, layout=Layout.of(lattices, basis.overlap, self.geometry.sphere))

    def _touching(self, lattice: Lattice, overlap: float) -> Lattice:
        gaps, _ = self.tree.query(self.geometry.embed(lattice.centres))
        peaks = _wendland(gaps / (overlap * lattice.spacing))
        return lattice.subset(peaks >= min(NEGLIGIBLE, peaks.max()))


def _wendland(r: Floats) -> Floats:
    return np.maximum(1 - r, 0) ** 6 * ((35 * r + 18) * r + 3) / 3


def _values(places: cKDTree, centres: cKDTree, radius: float) -> sparse.csr_array:
    pairs = places.sparse_distance_matrix(centres, radius, output_type="ndarray")
    index = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
    return sparse.csr_array((_wendland(pairs["v"] / radius), index), shape=(places.n, centres.n))
