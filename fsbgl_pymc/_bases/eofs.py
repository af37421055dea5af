"""Empirical orthogonal functions."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from .._geometry import Geometry
from .._types import Floats, Ints
from .checks import as_points

SAME_PLACE = 1e-6  # as a share of the domain's extent; allows for single-precision coordinates


@dataclass(frozen=True, eq=False)
class Patterns:
    """Orthonormal columns `values`, (n, J), at the training `points`, (n, 2)."""

    sphere: bool
    points: Floats
    values: Floats

    @cached_property
    def _finder(self) -> tuple[cKDTree, float]:
        geometry = Geometry(self.sphere)
        return cKDTree(geometry.embed(self.points)), SAME_PLACE * geometry.extent(self.points)

    def at(self, points: Floats) -> Floats:
        if np.array_equal(points, self.points):
            return self.values.copy()
        tree, tolerance = self._finder
        gaps, rows = tree.query(Geometry(self.sphere).embed(points))
        if new := np.count_nonzero(gaps > tolerance):
            raise ValueError(
                f"EOFs exist only at the locations they were computed from, and {new} of these "
                f"{len(points)} are new. To predict at new places, fit with a basis that is "
                "defined everywhere, such as Needlets or WendlandBasis."
            )
        return self.values[rows]


@dataclass(frozen=True)
class EOFs:
    """The leading empirical orthogonal functions of the training anomalies.

    They are orthonormal over the training locations, without area weights, and exist nowhere
    else: a model that uses them cannot predict at new places. A missing value counts as an
    anomaly of zero.

    Parameters
    ----------
    share : float
        Keep the fewest functions that explain this share of the variance.
    patterns : optional
        The functions themselves, which `sized_to` and fitting set.

    Examples
    --------
    >>> points = [[0.0, 0.0], [1.0, 0.0]]
    >>> EOFs().sized_to(points, [[3.0, 4.0], [-3.0, -4.0]])(points)
    array([[0.6],
           [0.8]])
    """

    share: float = 0.7
    patterns: Patterns | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not 0 < self.share <= 1:
            raise ValueError(f"`share` must be above 0 and at most 1, not {self.share}.")

    @property
    def level(self) -> Ints:
        """Zero, (J,): the functions form one level.

        Examples
        --------
        >>> EOFs().sized_to([[0, 0], [1, 0]], [[3, 4]]).level
        array([0])
        """
        return np.zeros(self._sized.values.shape[1], dtype=int)

    @property
    def centres(self) -> Floats:
        """NaN, (J, 2): an EOF has no centre.

        Examples
        --------
        >>> EOFs().sized_to([[0, 0], [1, 0]], [[3, 4]]).centres
        array([[nan, nan]])
        """
        return np.full((len(self.level), 2), np.nan)

    def sized_to(self, points: ArrayLike, anomalies: ArrayLike, *, sphere: bool = False) -> "EOFs":
        """The EOFs of (N, n) anomalies at (n, 2) points.

        Parameters
        ----------
        points : (n, 2) array
            (lon, lat) in degrees, or (x, y).
        anomalies : (N, n) array
            The fields less their mean.
        sphere : bool
            Whether the points are (lon, lat).

        Examples
        --------
        >>> len(EOFs(share=0.95).sized_to([[0, 0], [1, 0]], [[2, 0], [0, 1]]).level)
        2
        """
        points, anomalies = as_points(points, sphere), np.asarray(anomalies, dtype=float)
        if anomalies.ndim != 2 or anomalies.shape[1] != len(points):
            raise ValueError(
                f"EOFs need anomalies of shape (N, {len(points)}), not {anomalies.shape}."
            )
        filled = np.where(np.isnan(anomalies), 0.0, anomalies)
        if not filled.any() or not np.isfinite(filled).all():
            raise ValueError(
                "EOFs need finite anomalies that are not all zero. Give several different "
                "replicates, or choose another basis."
            )
        _, singular, rows = np.linalg.svd(filled, full_matrices=False)
        explained = np.cumsum(singular**2) / np.sum(singular**2)
        kept = rows[: np.searchsorted(explained, self.share - 1e-12) + 1]
        # LAPACK leaves the signs open: make the largest value of each function positive.
        signs = np.sign(kept[np.arange(len(kept)), np.abs(kept).argmax(axis=1)])
        values = np.ascontiguousarray(kept.T * signs)
        return replace(self, patterns=Patterns(sphere, points.copy(), values))

    def __call__(self, points: ArrayLike) -> Floats:
        """The (n, J) values of the functions at (n, 2) of the training locations.

        Parameters
        ----------
        points : (n, 2) array
            Any of the points that the EOFs were computed at, in any order.

        Examples
        --------
        >>> EOFs().sized_to([[0, 0], [1, 0]], [[3, 4]])([[1, 0]])
        array([[0.8]])
        """
        return self._sized.at(as_points(points, self._sized.sphere))

    @property
    def _sized(self) -> Patterns:
        if self.patterns is None:
            raise ValueError(
                "EOFs come from data. Pass them as `basis=` to `fit`, or call "
                "`sized_to(points, anomalies)` first."
            )
        return self.patterns
