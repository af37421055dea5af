"""Values known at some places, read at any others."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._aliases import FieldsLike
from .._data import Fields, read_fields
from .._data.fills import without_codes
from .._geometry import Geometry
from .._types import Floats, Ints

_SAME_PLACE = 1e-4
"""A point this close to a place, as a share of the local spacing, is at it."""
_NEIGHBOURS = 12
_POOLS = (12, 24, 48)
_TRIAL_PLACES = 20_000
_CHUNK = 2**17


def match(geometry: Geometry, known: Floats, points: Floats) -> Ints:
    """The row of `known` at which each point lies, or -1."""
    if known.shape == points.shape and np.array_equal(known, points):
        return np.arange(len(points))
    if geometry.variables > 1:
        found = np.full(len(points), -1)
        for variable in np.intersect1d(known[:, -1], points[:, -1]):
            own, asked = np.flatnonzero(known[:, -1] == variable), points[:, -1] == variable
            found[asked] = np.append(own, -1)[match(geometry.of_one, known[own], points[asked])]
        return found
    distances, index = geometry.neighbours(known, points, 3)
    return np.where(distances[:, 0] <= _SAME_PLACE * distances[:, -1], index[:, 0], -1)


@dataclass(frozen=True, eq=False)
class Surface:
    """A function of (n, 2) points that passes through known values.

    Between them it is a plane fitted to the nearest dozen with inverse-distance weights, and
    kept within their range. It is NaN where the nearest value is.
    """

    geometry: Geometry
    points: Floats
    values: Floats
    name: str = "the map"
    bounded: bool = True
    """Refuse points that lie more than a few spacings outside the known ones."""
    source: Fields | None = field(default=None, repr=False, kw_only=True)
    """The field that it was made from, which knows its units and its coordinate system."""

    def __call__(self, points: ArrayLike) -> Floats:
        points = np.asarray(points, float)
        index = match(self.geometry, self.points, points)
        out, between = self.values[index], np.flatnonzero(index < 0)
        for start in range(0, len(between), _CHUNK):
            chosen = between[start : start + _CHUNK]
            out[chosen] = self._between(points[chosen])
        return out

    def left_out(self, step: int = 1) -> Floats:
        """The surface at every `step`-th known place, as it would be without that place."""
        chunks = np.array_split(self.points[::step], len(self.points) // step // _CHUNK + 1)
        return np.concatenate([self._between(chunk, skip=1) for chunk in chunks])

    def _nearest(self, points: Floats, count: int, skip: int) -> tuple[Floats, Ints]:
        distances, index = self.geometry.neighbours(self.points, points, count + skip)
        # No distance is left at 0, though a place may be given twice.
        return distances[:, skip:] + 1e-9 * distances[:, -1:] + 1e-100, index[:, skip:]

    def _between(self, points: Floats, skip: int = 0) -> Floats:
        geometry = self.geometry
        distances, index = self._nearest(points, _NEIGHBOURS, skip)
        offsets = geometry.embed(self.points)[index] - geometry.embed(points)[:, None]
        offsets /= distances[:, -1:, None]
        width = np.linalg.norm(np.ptp(offsets, axis=1), axis=1) * distances[:, -1]
        if self.bounded and (outside := distances[:, 0] > 3 * width).any():
            raise ValueError(
                f"{outside.sum():,} places, such as {points[outside][0, :2].tolist()}, lie outside "
                f"{self.name}. Give one that covers every place, or leave those places out."
            )
        values = self.values[index]
        # Weights that fall to 0 at the last neighbour keep the surface continuous.
        weights = (1 / distances - 1 / (distances[:, -1:] * (1 + 1e-6))) ** 2
        weights = np.where(np.isnan(values), 0, weights / weights[:, :1]) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        filled = np.nan_to_num(values)
        centre, mean = np.einsum("mk,mkd->md", weights, offsets), (weights * filled).sum(axis=1)
        offsets -= centre[:, None]
        spread = np.einsum("mk,mkd,mke->mde", weights, offsets, offsets)
        spread += (1e-2 * np.einsum("mdd->m", spread) + 1e-30)[:, None, None] * np.eye(3)
        moment = np.einsum("mk,mkd->md", weights * (filled - mean[:, None]), offsets)
        fitted = mean - (np.linalg.solve(spread, moment[..., None])[..., 0] * centre).sum(axis=1)
        fitted = fitted.clip(np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1))
        return np.where(np.isnan(values[:, 0]), np.nan, fitted)


@dataclass(frozen=True, eq=False)
class PooledSurface(Surface):
    """For values that are partly peculiar to their place: between them, a local average."""

    count: int = _NEIGHBOURS

    def _between(self, points: Floats, skip: int = 0) -> Floats:
        distances, index = self._nearest(points, self.count, skip)
        weights = (1 - (distances / (distances[:, -1:] * (1 + 1e-6))) ** 2) ** 2
        return np.average(self.values[index], axis=1, weights=weights)


def best_surface(geometry: Geometry, points: Floats, values: Floats) -> Surface:
    """The interpolation or local average that best predicts a value from the other places'."""
    step = len(points) // _TRIAL_PLACES + 1
    candidates = [
        Surface(geometry, points, values, bounded=False),
        *(PooledSurface(geometry, points, values, count=count) for count in _POOLS),
    ]
    return min(candidates, key=lambda one: np.sum((one.left_out(step) - values[::step]) ** 2))


def interpolator(field: FieldsLike) -> Surface:
    """Turn one field, such as an elevation map, into a function of (n, 2) points.

    Use it to write `mu` or `scale` in a way that also holds at new places:
    ``mu=lambda points: intercept + lapse_rate * elevation(points)``.

    Parameters
    ----------
    field : xarray.DataArray, xarray.Dataset or pandas.DataFrame
        One value for each place, on a grid or at stations.

    Returns
    -------
    function
        It takes points in the field's own coordinates, and gives values in its own units.

    Examples
    --------
    >>> import xarray as xr
    >>> heights = xr.DataArray([[0.0, 10.0], [0.0, 10.0]], {"y": [0, 1], "x": [0, 1]})
    >>> interpolator(heights)([[1, 0], [0.5, 0.5]]).round(1).tolist()
    [10.0, 5.0]
    """
    named = isinstance(field, xr.DataArray) and field.name
    return surface_of(field, f"the map {field.name!r}" if named else "the map")


def surface_of(field: FieldsLike, name: str) -> Surface:
    """As `interpolator`, with the `name` that messages call the field."""
    fields = read_fields(field, what=name)
    if len(fields.values) != 1:
        raise ValueError(
            f"A map has one value for each place, but {name} also has the dimensions "
            f"{fields.replicates.dims}. Select or average along them, or subtract it yourself."
        )
    values = without_codes(fields.values[0], fields.attrs, name)
    return Surface(fields.places.geometry, fields.places.points, values, name, source=fields)
