"""Reduced grids, which come as a list of points: rows of latitude, each with its own spacing."""

import numpy as np

from ..._types import Floats

_FEWEST_ROWS = 4
_EVEN = 0.01
"""How far a step along a row may be from the row's spacing, as a share of it."""


def ring_areas(points: Floats) -> Floats | None:
    """The area of each (lon, lat) point's cell, or None unless they form evenly spaced rows."""
    latitudes, row, counts = np.unique(points[:, 1], return_inverse=True, return_counts=True)
    if len(latitudes) < _FEWEST_ROWS or counts.min() < 2:
        return None
    widths = []
    for lon in np.split(points[np.argsort(row), 0] % 360, np.cumsum(counts)[:-1]):
        steps = np.sort(np.diff(np.sort(lon), append=lon.min() + 360))[:-1]  # A region has one gap.
        if not steps[-1] - steps[0] < _EVEN * steps[0]:
            return None
        widths.append(steps.mean())
    padded = np.pad(latitudes, 1, "reflect", reflect_type="odd")
    edges = np.radians((padded[1:] + padded[:-1]) / 2).clip(-np.pi / 2, np.pi / 2)
    return (np.diff(np.sin(edges)) * widths)[row]
