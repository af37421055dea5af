"""Sparse matrices that carry many fields from one set of places to another."""

import numpy as np
from scipy import sparse

from .._geometry import Geometry
from .._types import Floats, Ints

_PLANE, _AVERAGE = 7, 13
"""How many of the nearest places each kind takes. The last has no weight."""


def spacing(geometry: Geometry, points: Floats) -> float:
    """The usual distance to the fourth nearest place, which on a square grid is its step."""
    some = points[:: len(points) // 2000 + 1]
    return float(np.median(geometry.neighbours(points, some, 5)[0][:, -1]))


def average_weights(geometry: Geometry, known: Floats, points: Floats) -> sparse.csr_array:
    """(points, known): a smooth average of the dozen nearest, under the biweight kernel."""
    distances, index = geometry.neighbours(known, points, _AVERAGE)
    weights = (1 - (distances / (distances[:, -1:] * (1 + 1e-6) + 1e-100)) ** 2) ** 2
    return _matrix(weights / weights.sum(axis=1, keepdims=True), index, len(known))


def plane_weights(geometry: Geometry, known: Floats, points: Floats) -> sparse.csr_array:
    """(points, known): the plane through the nearest, fitted with inverse-distance weights.

    It passes through the known values and is continuous. Beyond them it levels off.
    """
    distances, index = geometry.neighbours(known, points, _PLANE)
    distances = distances + 1e-9 * distances[:, -1:] + 1e-100
    weights = (1 / distances - 1 / (distances[:, -1:] * (1 + 1e-6))) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    offsets = geometry.embed(known)[index] - geometry.embed(points)[:, None]
    offsets /= distances[:, -1:, None]
    centre = np.einsum("mk,mkd->md", weights, offsets)
    offsets -= centre[:, None]
    spread = np.einsum("mk,mkd,mke->mde", weights, offsets, offsets)
    damping = 1e-2 * np.einsum("mdd->m", spread) + (centre**2).sum(axis=1) ** 2 + 1e-30
    tilt = np.linalg.solve(spread + damping[:, None, None] * np.eye(3), centre[..., None])
    return _matrix(weights * (1 - (offsets @ tilt)[..., 0]), index, len(known))


def regridding_weights(geometry: Geometry, known: Floats, points: Floats) -> sparse.csr_array:
    """As `plane_weights`, but a point that is the nearest to four or more takes their average."""
    distances, index = geometry.neighbours(points, known, 1)
    nearest = index[:, 0]
    inside = np.flatnonzero(distances[:, 0] <= spacing(geometry, points) / np.sqrt(2))
    counts = np.bincount(nearest[inside], minlength=len(points))
    inside = inside[counts[nearest[inside]] >= 4]
    entries = 1 / counts[nearest[inside]], (nearest[inside], inside)
    averages = sparse.csr_array(entries, (len(points), len(known)))
    planes = sparse.diags_array(1.0 * (counts < 4)) @ plane_weights(geometry, known, points)
    return (averages + planes).tocsr()


def _matrix(weights: Floats, index: Ints, size: int) -> sparse.csr_array:
    """Without the weights that are 0 but for rounding, so that a gap there does not spread."""
    weights = np.where(np.abs(weights) > 1e-9, weights, 0.0)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = index.shape[1] * np.arange(len(index) + 1)
    matrix = sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(index), size))
    matrix.eliminate_zeros()
    return matrix
