"""Grid cells: their areas, and the share of a coarse cell that each fine one covers."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._data import Places
from .._data.grids.rings import ring_areas
from .._data.stacking import columns_of
from .._types import Bools, Floats, Ints

_LEAST_COVER = 0.2


@dataclass(frozen=True, eq=False)
class _Grid:
    """A rectilinear grid, in coordinates in which area is width times height."""

    across: Floats
    """The edges of the columns."""
    up: Floats
    point: Ints
    """The place of each cell, (rows, columns). A pole fills its row."""

    @classmethod
    def of(cls, places: Places) -> "_Grid | None":
        sphere, (x, y) = places.geometry.sphere, places.points[:, :2].T
        polar = sphere & (np.abs(y) == 90)
        x = np.round(x % 360, 9) % 360 if sphere else x
        columns, (rows, row) = np.unique(x[~polar]), np.unique(y, return_inverse=True)
        if min(len(columns), len(rows)) < 2 or len(columns) * len(rows) > 3 * len(x):
            return None
        if sphere:  # start after the widest gap, so that a region may cross either seam
            gaps = np.diff(columns, prepend=columns[-1] - 360)
            start = columns[np.argmax(gaps)]
            columns, x = (np.where(v < start, v + 360, v) for v in (columns, x))
            columns = np.sort(columns)
        point = np.full((len(rows), len(columns)), -1)
        point[row[~polar], np.searchsorted(columns, x[~polar])] = np.flatnonzero(~polar)
        point[row[polar]] = np.flatnonzero(polar)[:, None]
        if point.min() < 0 or places.has_repeats:
            return None
        up = np.sin(np.radians(_edges(rows).clip(-90, 90))) if sphere else _edges(rows)
        return cls(_edges(columns), up, point)

    def merging(self, count: int) -> sparse.csr_array:
        """The (places, cells) matrix that adds up each place's cells."""
        cells = np.arange(self.point.size)
        return sparse.csr_array(
            (np.ones(len(cells)), (self.point.ravel(), cells)), (count, len(cells))
        )

    def areas(self, count: int) -> Floats:
        return self.merging(count) @ np.outer(np.diff(self.up), np.diff(self.across)).ravel()


def _edges(centres: Floats) -> Floats:
    padded = np.concatenate(
        [[2 * centres[0] - centres[1]], centres, [2 * centres[-1] - centres[-2]]]
    )
    return (padded[1:] + padded[:-1]) / 2


def area_weights(places: Places) -> Floats:
    """Each place's share of the area: by its cell on a grid, and equal for stations."""
    if (grid := _Grid.of(places)) is not None:
        areas = grid.areas(len(places))
    elif places.index.ndim == 2 and min(places.index.shape) > 1:
        corners = places.scatter(places.geometry.embed(places.points).T)
        normals = np.cross(np.gradient(corners, axis=1), np.gradient(corners, axis=2), axis=0)
        areas = np.nan_to_num(places.gather(np.linalg.norm(normals, axis=0)))
    elif places.geometry.sphere and (rings := ring_areas(places.points)) is not None:
        areas = rings
    else:
        areas = np.ones(len(places))
    return areas / areas.sum()


def _overlaps(coarse: Floats, fine: Floats, shifts: tuple[float, ...]) -> sparse.csr_array:
    total = np.zeros((len(coarse) - 1, len(fine) - 1))
    for shift in shifts:
        low = np.maximum(coarse[:-1, None], fine[:-1] + shift)
        total += np.maximum(np.minimum(coarse[1:, None], fine[1:] + shift) - low, 0)
    return sparse.csr_array(np.where(total > 1e-8 * np.diff(fine), total, 0))


def averaging_weights(
    coarse: Places, fine: Places, known: Bools, empty: Bools | None = None
) -> sparse.csr_array:
    """(coarse, fine) weights by the area that the cells share, on the fine places `known`.

    A row sums to 1, or is empty if its cell has no such place. Of several variables, one whose
    cells are all `empty` of data needs no grid.
    """
    if coarse.parts:
        blocks = [
            sparse.csr_array((len(cells), len(places)))
            if empty is not None and empty[rows].all()
            else averaging_weights(cells, places, known[columns])
            for (rows, cells), (columns, places) in zip(
                *map(columns_of, (coarse, fine)), strict=True
            )
        ]
        return sparse.csr_array(sparse.block_diag(blocks, "csr"))
    large, small = _Grid.of(coarse), _Grid.of(fine)
    if large is None or small is None:
        raise ValueError(
            f"Cell averages need rectilinear grids, and `{'given' if large is None else 'at'}` is "
            "not one. Regrid it, or leave out averaged=True to treat the values as points."
        )
    shifts = (-720.0, -360.0, 0.0, 360.0, 720.0) if coarse.geometry.sphere else (0.0,)
    cells = sparse.kron(
        _overlaps(large.up, small.up, (0.0,)), _overlaps(large.across, small.across, shifts), "csr"
    )
    weights = large.merging(len(coarse)) @ cells @ small.merging(len(fine)).T
    covered = weights.sum(axis=1)
    if bare := int(np.sum(covered < _LEAST_COVER * large.areas(len(coarse)))):
        raise ValueError(
            f"`at` leaves {bare} of the {len(coarse)} cells of `given` uncovered, so their "
            "averages are undefined. Cut `given` to the region of `at`, or widen `at`."
        )
    if len(fine) <= len(coarse):
        raise ValueError("With averaged=True, `at` must be a finer grid than `given`.")
    weights = weights @ sparse.diags_array(known.astype(float))
    covered = weights.sum(axis=1)
    weights = (sparse.diags_array(1 / np.where(covered > 0, covered, 1)) @ weights).tocsr()
    weights.eliminate_zeros()
    return weights
