"""Spherical needlets."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import quad

from .._types import Floats, Ints
from .checks import as_points, check_count
from .harmonics import healpix_centres, real_harmonics

MAX_LEVELS = 6


@dataclass(frozen=True)
class Needlets:
    """Spherical needlets: a multiresolution frame for fields on the whole globe.

    The constant comes first. Level j = 0, 1, ... then has 12 * 4^j functions, centred on the
    HEALPix pixels of nside 2^j in ring order. With Y the spherical harmonics, xi a centre, w the
    area of a pixel and b a smooth window on (1/2, 2), a needlet is

        psi(x) = sqrt(w) sum_l b(l / 2^j) sum_m Y_lm(xi) Y_lm(x).

    The frame is redundant: three levels have 253 functions, which span the 64 harmonics of
    degree at most 7.

    Parameters
    ----------
    levels : int
        The number of levels of resolution, from 1 to 6.

    Examples
    --------
    >>> Needlets(levels=3)([[0.0, 51.5], [151.2, -33.9]]).shape
    (2, 253)
    """

    levels: int = 3

    def __post_init__(self) -> None:
        check_count("levels", self.levels)
        if self.levels > MAX_LEVELS:
            raise ValueError(
                f"{self.levels} levels of needlets are too many for a J x J precision matrix. "
                f"Use at most {MAX_LEVELS}, and leave finer scales to the covariance."
            )

    @property
    def level(self) -> Ints:
        """The level of each function, (J,); -1 for the constant.

        Examples
        --------
        >>> Needlets(1).level[:3]
        array([-1,  0,  0])
        """
        return np.repeat(np.arange(-1, self.levels), [1, *(12 * 4 ** np.arange(self.levels))])

    @property
    def centres(self) -> Floats:
        """The (lon, lat) of each function, (J, 2); NaN for the constant.

        Examples
        --------
        >>> Needlets(1).centres[1].round(1)
        array([45. , 41.8])
        """
        pixels = [healpix_centres(2**j) for j in range(self.levels)]
        return np.concatenate([np.full((1, 2), np.nan), *pixels])

    @property
    def mixing(self) -> Floats:
        """The (4^levels, J) coefficients of the functions in `harmonics`.

        Examples
        --------
        >>> Needlets(2).mixing.shape
        (16, 61)
        """
        count = 2**self.levels
        degree = np.repeat(np.arange(count), 2 * np.arange(count) + 1)
        blocks = [np.eye(count**2, 1)]
        for j in range(self.levels):
            pixels = healpix_centres(2**j)
            weights = np.array([window(ell / 2**j) for ell in range(count)])[degree]
            blocks.append(np.sqrt(4 * np.pi / len(pixels)) * (self.harmonics(pixels) * weights).T)
        return np.ascontiguousarray(np.hstack(blocks))

    def harmonics(self, points: ArrayLike) -> Floats:
        """The real spherical harmonics that the needlets span, (n, 4^levels).

        Parameters
        ----------
        points : (n, 2) array
            (lon, lat), in degrees.

        Examples
        --------
        >>> Needlets(2).harmonics([[0.0, 51.5]]).shape
        (1, 16)
        """
        return real_harmonics(as_points(points, sphere=True), 2 ** int(self.levels) - 1)

    def __call__(self, points: ArrayLike) -> Floats:
        """The (n, J) values of the functions at (n, 2) points (lon, lat), in degrees.

        Parameters
        ----------
        points : (n, 2) array
            (lon, lat), in degrees.

        Examples
        --------
        >>> Needlets(1)([[0.0, 51.5]])[0, :1].round(3)  # the constant, 1 / sqrt(4 pi)
        array([0.282])
        """
        return self.harmonics(points) @ self.mixing


@cache
def window(t: float) -> float:
    """The window b: it is smooth, vanishes outside (1/2, 2), and b(t)^2 + b(2t)^2 = 1 between."""
    if not 0.5 < t < 2:
        return 0.0
    upper = 4 * t - 3 if t <= 1 else 3 - 2 * t
    return float(np.sqrt(_bump_integral(upper) / _bump_integral(1.0)))


def _bump_integral(upper: float) -> float:
    return quad(lambda u: np.exp(-1 / (1 - u * u)), -1, upper, epsabs=1e-14, epsrel=1e-12)[0]
