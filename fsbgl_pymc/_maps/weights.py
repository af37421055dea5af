"""Sparse matrices that carry many fields from one set of places to another."""

from itertools import product

import numpy as np
from scipy import sparse

from .._geometry import Geometry
from .._types import Floats, Ints

_PLANE, _AVERAGE = 7, 13
"""How many of the nearest places each kind takes. The last has no weight."""
_RANGES, _NUGGETS = (0.5, 2.0, 8.0), (0.01, 0.1, 1.0)
"""Of some exponential covariances, which between them suit most fields. Ranges are in spacings."""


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


def leave_one_out_krigings(geometry: Geometry, points: Floats) -> list[sparse.csr_array]:
    """For some covariances, the weights of ordinary kriging of each place from the nearest."""
    count, xyz = len(points), geometry.embed(points) / (spacing(geometry, points) or 1.0)
    near = geometry.neighbours(points, points, _AVERAGE)[1]
    # A place that is given twice need not come first among its own neighbours.
    order = np.argsort(near == np.arange(count)[:, None], axis=1, kind="stable")
    near = np.take_along_axis(near, order, axis=1)[:, :-1]
    among = np.linalg.norm(xyz[near, None] - xyz[near][:, None], axis=-1)
    across, size = np.linalg.norm(xyz[near] - xyz[:, None], axis=-1), near.shape[1]
    found = []
    for length, nugget in product(_RANGES, _NUGGETS):
        sides = np.stack([np.exp(-across / length), np.ones(across.shape)], axis=-1)
        simple, level = np.linalg.solve(np.exp(-among / length) + nugget * np.eye(size), sides).T
        weights = (simple + level * (1 - simple.sum(axis=0)) / level.sum(axis=0)).T
        entries = weights.ravel(), near.ravel(), size * np.arange(count + 1)
        found.append(sparse.csr_array(entries, (count, count)))
    return found


def _matrix(weights: Floats, index: Ints, size: int) -> sparse.csr_array:
    """Without the weights that are 0 but for rounding, so that a gap there does not spread."""
    weights = np.where(np.abs(weights) > 1e-9, weights, 0.0)
    weights /= weights.sum(axis=1, keepdims=True)
    starts = index.shape[1] * np.arange(len(index) + 1)
    matrix = sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(index), size))
    matrix.eliminate_zeros()
    return matrix
