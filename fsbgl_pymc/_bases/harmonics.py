"""Real spherical harmonics, and the HEALPix pixel centres."""

import numpy as np

from .._jit import jit
from .._types import Floats


@jit()
def real_harmonics(points: Floats, degree: int) -> Floats:
    """Orthonormal real harmonics up to `degree` at (lon, lat) points, as (n, (degree + 1)^2).

    Column l (l + 1) + m has degree l and order m: a cosine in longitude for m >= 0 and a sine for
    m < 0. The normalised Legendre functions follow P[l] = a (z P[l - 1] - b P[l - 2]).
    """
    a, b = np.zeros((degree + 1, degree + 2)), np.zeros((degree + 1, degree + 2))
    for m in range(degree + 1):
        for ell in range(m + 1, degree + 2):
            a[m, ell] = np.sqrt((4 * ell**2 - 1) / (ell**2 - m**2))
            if ell > m + 1:
                b[m, ell] = 1 / a[m, ell - 1]
    growth = np.sqrt(1 + 0.5 / np.arange(1, degree + 2))
    growth[0] *= np.sqrt(2.0)  # the real harmonics of order m > 0 carry this factor

    out = np.empty((len(points), (degree + 1) ** 2))
    for i in range(len(points)):
        lon, lat = np.radians(points[i, 0] % 360), np.radians(points[i, 1])
        z, ring = np.sin(lat), 0.0 if abs(points[i, 1]) == 90 else np.cos(lat)
        turn, phase = complex(np.cos(lon), np.sin(lon)), 1.0 + 0.0j
        sectoral = 1 / np.sqrt(4 * np.pi)
        for m in range(degree + 1):
            before, legendre = 0.0, sectoral
            for ell in range(m, degree + 1):
                middle = ell * (ell + 1)
                out[i, middle - m] = legendre * phase.imag
                out[i, middle + m] = legendre * phase.real
                before, legendre = legendre, a[m, ell + 1] * (z * legendre - b[m, ell + 1] * before)
            sectoral *= growth[m] * ring
            phase *= turn
    return out


def healpix_centres(nside: int) -> Floats:
    """The (lon, lat) of the 12 nside^2 HEALPix pixels in ring order: north to south, eastwards."""
    rings = []
    for ring in range(1, 4 * nside):
        from_pole = min(ring, 4 * nside - ring)
        if from_pole < nside:
            count, shift = 4 * from_pole, 0.5
            z = np.sign(2 * nside - ring) * (1 - from_pole**2 / (3 * nside**2))
        else:
            count, shift = 4 * nside, (ring - nside + 1) % 2 / 2
            z = 2 * (2 * nside - ring) / (3 * nside)
        lon = (np.arange(count) + shift) * 360 / count
        rings.append(np.column_stack([lon, np.full(count, np.degrees(np.arcsin(z)))]))
    return np.concatenate(rings)
