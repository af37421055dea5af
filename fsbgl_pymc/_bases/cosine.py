"""Products of cosines on a rectangle."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from .checks import as_points, check_count

Box = tuple[tuple[float, float], tuple[float, float]]
UNIT_SQUARE = ((0.0, 1.0), (0.0, 1.0))


@dataclass(frozen=True)
class Cosine:
    """The functions 0.5 cos(2 pi f x) cos(2 pi g y), with x and y scaled to run from 0 to 1.

    This is the basis of the paper's simulation study. Column `f * frequencies + g` has the
    frequencies f and g. Every function is symmetric about the middle of the domain in x and in y,
    so `WendlandBasis` suits most real data better.

    Parameters
    ----------
    frequencies : int
        f and g each run from 0 to `frequencies - 1`.
    domain : ((x_min, x_max), (y_min, y_max)), optional
        By default the bounding box of the data once fitted, and the unit square before.
    sphere : bool
        Whether x is a longitude, so that x and x + 360 are one place. Fitting sets it.

    Examples
    --------
    >>> Cosine(frequencies=2)([[0.0, 0.5]])
    array([[ 0.5, -0.5,  0.5, -0.5]])
    """

    frequencies: int = 11
    domain: Box | None = None
    sphere: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_count("frequencies", self.frequencies)
        if self.domain is None:
            return
        box = np.asarray(self.domain, dtype=float)
        if box.shape != (2, 2) or not np.isfinite(box).all() or (box[:, 0] >= box[:, 1]).any():
            raise ValueError(
                "`domain` must be ((x_min, x_max), (y_min, y_max)), with each minimum below its "
                f"maximum, not {self.domain!r}."
            )
        object.__setattr__(self, "domain", tuple(map(tuple, box.tolist())))

    @property
    def level(self) -> Ints:
        """The higher of each function's two frequencies, (J,).

        Examples
        --------
        >>> Cosine(2).level
        array([0, 1, 1, 1])
        """
        return np.maximum.outer(np.arange(self.frequencies), np.arange(self.frequencies)).ravel()

    @property
    def centres(self) -> Floats:
        """NaN, (J, 2): a cosine has no centre.

        Examples
        --------
        >>> Cosine(1).centres
        array([[nan, nan]])
        """
        return np.full((self.frequencies**2, 2), np.nan)

    def sized_to(self, points: ArrayLike, *, sphere: bool = False) -> "Cosine":
        """This basis on the bounding box of the points, unless it has a domain already.

        Parameters
        ----------
        points : (n, 2) array
            (lon, lat) in degrees, or (x, y).
        sphere : bool
            Whether the points are (lon, lat).

        Examples
        --------
        >>> Cosine().sized_to([[350, 40], [10, 50]], sphere=True).domain
        ((350.0, 370.0), (40.0, 50.0))
        """
        if self.domain is not None:
            return replace(self, sphere=sphere)
        x, y = as_points(points, sphere).T
        return replace(self, domain=(_span(_unwrap(x) if sphere else x), _span(y)), sphere=sphere)

    def __call__(self, points: ArrayLike) -> Floats:
        """The (n, J) values of the functions at (n, 2) points.

        Parameters
        ----------
        points : (n, 2) array
            (lon, lat) in degrees, or (x, y).

        Examples
        --------
        >>> Cosine(3)([[0.2, 0.4], [0.6, 0.8]]).shape
        (2, 9)
        """
        x, y = as_points(points, self.sphere).T
        (left, right), (bottom, top) = self.domain or UNIT_SQUARE
        if self.sphere:
            seam = (left + right) / 2 - 180
            x = seam + (x - seam) % 360
        waves = 2 * np.pi * np.arange(self.frequencies)
        across = 0.5 * np.cos(np.outer((x - left) / (right - left), waves))
        up = np.cos(np.outer((y - bottom) / (top - bottom), waves))
        return (across[:, :, None] * up[:, None, :]).reshape(len(x), self.frequencies**2)


def _span(values: Floats) -> tuple[float, float]:
    low, high = values.min(), values.max()
    return low, high if high > low else low + 1


def _unwrap(lon: Floats) -> Floats:
    """Longitudes that run eastwards without a jump from the end of their widest gap."""
    ordered = np.unique(lon % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[np.argmax(gaps > gaps.max() - 1e-4)]
    return west + (lon % 360 - west) % 360
