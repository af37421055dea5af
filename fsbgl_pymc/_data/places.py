"""Locations in one canonical order, and the way back to the user's own layout."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._geometry import Geometry
from .._types import Floats, Ints
from .cf import as_cf
from .grids import systems
from .grids.names import find_coordinates
from .packing import Attributes

if TYPE_CHECKING:
    from pyproj import CRS


@dataclass(frozen=True, eq=False)
class Replicates:
    """The dimensions that count replicates. With none there is one replicate.

    `order` is the user's order of all dimensions, the spatial ones included, and `stacked` names
    the levels of each dimension that had a MultiIndex.
    """

    dims: tuple[Hashable, ...] = ()
    shape: tuple[int, ...] = ()
    coords: dict[Hashable, xr.Variable] = field(default_factory=dict, repr=False)
    order: tuple[Hashable, ...] = ()
    stacked: dict[Hashable, list[Hashable]] = field(default_factory=dict, repr=False)

    @property
    def count(self) -> int:
        return math.prod(self.shape)


class TerrainSource(Protocol):
    """A static map, such as elevation, that has a value at any places."""

    @property
    def name(self) -> str: ...

    @property
    def units(self) -> str | None: ...

    def __call__(self, places: "Places") -> Floats: ...


@dataclass(frozen=True, eq=False)
class Places:
    """The locations of a grid or of a list of stations.

    Attributes
    ----------
    geometry
        The sphere or the plane.
    points
        (n, 2) array of (lon, lat), sorted by lat and then lon mod 360, or of (x, y), sorted by y
        and then x. Each map of `terrain` adds a column of its values.
    index
        Each of the user's cells' row of `points`, or -1 where a coordinate is missing. Cells
        that are one point, such as those of a pole, share a row.
    dims, coords, stacked
        The user's spatial dimensions, the coordinates on them, and the levels of a MultiIndex.
        The grid mapping is among the coordinates.
    moved_to
        The model's coordinate system, if `points` were put in it and `coords` are in another.
    parts
        For the sites of several variables, the places of each. See `stacking`.
    """

    geometry: Geometry
    points: Floats = field(repr=False)
    index: Ints = field(repr=False)
    dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable] = field(repr=False)
    stacked: dict[Hashable, list[Hashable]] = field(default_factory=dict, repr=False)
    moved_to: "CRS | None" = field(default=None, repr=False)
    terrain: tuple[TerrainSource, ...] = field(default=(), repr=False)
    parts: tuple["Places", ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def crs(self) -> "CRS | None":
        """The coordinate system of `points`, if a grid mapping among `coords` declares one.

        On the sphere it is geographic, even if the grid's own axes are projected or rotated.
        """
        if self.moved_to is not None or (crs := systems.declared_system(self.coords)) is None:
            return self.moved_to
        if self.geometry.sphere:
            return systems.geographic(crs)
        found = find_coordinates(self.coords)
        return None if crs.is_geographic and found and found[0] == "x" else crs

    @cached_property
    def key(self) -> Hashable:
        """Equal for places with the same points and coordinates, which are all that maps read."""
        coords = [
            (name, x.dims, repr(x.attrs), repr(x.values.tolist()))
            for name, x in self.coords.items()
        ]
        parts = [part.key for part in self.parts]
        return self.points.tobytes(), self.index.shape, self.index.tobytes(), *coords, *parts

    @cached_property
    def has_repeats(self) -> bool:
        """Whether two rows of `points` are the same place."""
        if self.parts:
            return any(part.has_repeats for part in self.parts)
        across, up = sort_keys(self.geometry, *self.points[:, :2].T)
        return bool(((np.diff(across) == 0) & (np.diff(up) == 0)).any())

    @cached_property
    def cell_of_point(self) -> Ints:
        """For each point, the flat index of one of its cells."""
        cells = np.empty(len(self) + 1, dtype=np.intp)  # The last entry takes the index -1.
        cells[self.index.ravel()] = np.arange(self.index.size)
        return cells[:-1]

    @cached_property
    def _merged(self) -> tuple[Ints, Ints, Ints]:
        """The points that have several cells, those cells point by point, and where each starts."""
        index = self.index.ravel()
        counts = np.append(np.bincount(index[index >= 0]), 0)
        cells = np.flatnonzero(counts[index] > 1)
        cells = cells[np.argsort(index[cells], kind="stable")]
        rows, starts = np.unique(index[cells], return_index=True)
        return rows, cells, starts

    def take(self, rows: Ints) -> "Places":
        """Some of the points, as a list with no coordinates of the user's."""
        points, index = self.points[rows], np.arange(len(rows))
        return Places(self.geometry, points, index, ("place",), {}, terrain=self.terrain)

    def _flatten(self, array: ArrayLike) -> np.ndarray:
        array = np.asarray(array)
        leading = array.ndim - self.index.ndim
        if leading < 0 or array.shape[leading:] != self.index.shape:
            raise ValueError(
                f"An array of shape {array.shape} does not end in the shape of the places, "
                f"{self.index.shape}."
            )
        return array.reshape(*array.shape[:leading], self.index.size)

    def gather(self, array: ArrayLike) -> Floats:
        """From (..., *spatial shape) to (..., n), averaging the observed cells of each point."""
        flat = self._flatten(array)
        gathered = np.take(flat, self.cell_of_point, axis=-1).astype(np.float64, copy=False)
        rows, cells, starts = self._merged
        if len(rows):
            # Averaging the excess over the least cell returns equal cells' value exactly.
            shared = flat[..., cells].astype(np.float64)
            least = np.fmin.reduceat(shared, starts, axis=-1)
            excess = shared - np.repeat(least, np.diff(starts, append=len(cells)), axis=-1)
            seen = np.add.reduceat(~np.isnan(shared), starts, axis=-1, dtype=np.intp)
            total = np.add.reduceat(np.nan_to_num(excess), starts, axis=-1)
            gathered[..., rows] = least + total / np.maximum(seen, 1)
        return gathered

    def disagreement(self, array: ArrayLike) -> float:
        """The largest difference in (..., *spatial shape) between cells that are one point."""
        _, cells, starts = self._merged
        if not len(cells):
            return 0.0
        shared = self._flatten(array)[..., cells]
        spread = np.fmax.reduceat(shared, starts, -1) - np.fmin.reduceat(shared, starts, -1)
        return float(np.fmax.reduce(spread, axis=None, initial=0))

    def scatter(self, array: ArrayLike) -> np.ndarray:
        """From (..., n) to (..., *spatial shape), with NaN in cells that have no coordinates."""
        array = np.asarray(array)
        if array.shape[-1:] != (len(self),):
            raise ValueError(f"Expected {len(self)} values a row, not the shape {array.shape}.")
        cells = np.asarray(np.take(array, self.index, axis=-1))
        return np.where(self.index < 0, np.nan, cells) if self.index.min() < 0 else cells

    def wrap(
        self,
        array: ArrayLike,
        replicates: Replicates | None = None,
        name: Hashable | None = None,
        attrs: Attributes | None = None,
    ) -> xr.DataArray:
        """An (N, n) or (n,) array with the user's dimensions, order and coordinates."""
        shape = np.shape(array)
        if len(shape) == 1 and (replicates is None or replicates.count != 1):
            replicates = Replicates()
        elif replicates is None:
            replicates = Replicates(("replicate",), shape[:1])
        cells = self.scatter(array).reshape((*replicates.shape, *self.index.shape))
        labelled = self.label(cells, replicates).rename(name).assign_attrs(attrs or {})
        return as_cf(labelled, as_given=True)

    def label(
        self, cells: ArrayLike, replicates: Replicates | None = None, leading: str | None = None
    ) -> xr.DataArray:
        """Name the axes of an array that is already (leading, *replicates, *spatial shape)."""
        replicates = replicates or Replicates()
        if clash := set(replicates.dims) & set(self.dims):
            raise ValueError(
                f"The dimension {clash.pop()!r} counts both replicates and places. Rename one."
            )
        dims = (*([leading] if leading else []), *replicates.dims, *self.dims)
        coords = {
            **{key: v for key, v in replicates.coords.items() if key not in self.dims},
            **{key: v for key, v in self.coords.items() if key not in replicates.dims},
        }
        wrapped = xr.DataArray(cells, coords, dims)
        if stacked := {**replicates.stacked, **self.stacked}:
            wrapped = wrapped.set_index(stacked)
        if set(replicates.order) <= set(dims) and set(self.dims) <= set(replicates.order):
            return wrapped.transpose(..., *replicates.order)
        return wrapped

    def align(self, array: xr.DataArray) -> Floats:
        """One value a point, (n,), from an array on some or all of the spatial dimensions.

        Labelled dimensions are matched by label, so they may run in another order.
        """
        sizes = dict(zip(self.dims, self.index.shape, strict=True))
        array = array.squeeze([d for d in array.dims if d not in sizes and array.sizes[d] == 1])
        if any(sizes.get(dim) != size for dim, size in array.sizes.items()):
            raise ValueError(
                f"Expected one value per location, on the dimensions {sizes}, but got "
                f"{dict(array.sizes)}. Select or interpolate it to the same places."
            )
        for dim in array.dims:
            if dim in self.coords and dim in array.coords:
                array = array.isel({dim: _match(dim, self.coords[dim].values, array[dim].values)})
        return self.gather(array.variable.set_dims(sizes).transpose(*self.dims).values)


def _match(dim: Hashable, ours: np.ndarray, theirs: np.ndarray) -> Ints:
    """The position in `theirs` of each label in `ours`."""
    position = np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]
    if ours.dtype.kind == theirs.dtype.kind == "f":  # Either may have been stored as float32.
        same = np.allclose(theirs[position], ours, rtol=0, atol=3e-7 * np.abs(ours).max())
    else:
        same = np.array_equal(theirs[position], ours)
    if not same:
        raise ValueError(
            f"The coordinate {dim!r} differs from that of the places. Select or interpolate the "
            "array to the same places."
        )
    return position


def sort_keys(geometry: Geometry, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Coordinates that are equal exactly when the places are."""
    if not geometry.sphere:
        return first, second
    lon = np.round(first % 360, 9) % 360
    return np.where(np.abs(second) == 90, 0.0, lon), np.round(second, 9)


def arrange(geometry: Geometry, first: Floats, second: Floats, grid: bool) -> tuple[Floats, Ints]:
    """The points in canonical order, and each cell's row among them.

    Cells of a grid that are one place become one point. In a list of stations that happens only
    to a place written in different ways: identical coordinates are repeated measurements.
    """
    across, up = sort_keys(geometry, first, second)
    order = np.lexsort((across, up))
    starts = _run_starts(across[order], up[order])
    if not starts.all():
        shared = np.flatnonzero(~starts | np.append(~starts[1:], False))
        cells, place = order[shared], np.cumsum(starts)[shared]
        cells = cells[np.lexsort((first[cells], np.abs(first[cells]), place))]
        if not grid:  # The k-th use of each spelling of a place joins that place's k-th point.
            position, new = np.arange(len(cells)), _run_starts(place, first[cells])
            use = position - np.maximum.accumulate(np.where(new, position, 0))
            by_use = np.lexsort((use, place))
            cells, starts[shared] = cells[by_use], _run_starts(place, use[by_use])
        order[shared] = cells
    rows = np.empty(len(order), dtype=np.intp)
    rows[order] = np.cumsum(starts) - 1
    return np.column_stack([first[order[starts]], second[order[starts]]]), rows


def _run_starts(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.append(True, (a[1:] != a[:-1]) | (b[1:] != b[:-1]))
