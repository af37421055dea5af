"""Static maps, such as elevation, as further coordinates of the places.

With T maps, a model's points are (n, 2 + T). Distances on the plane or the sphere pass over the
last T columns. The mean, the basis and the covariance read them.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from .._data import Fields, Places, units
from .._data.fills import require_finite
from .._data.naming import name_place
from .._data.places import TerrainSource
from .._geometry import Geometry
from .._types import Bools, Floats, Ints, warn
from .maps import Coordinate, Gridded, as_map, coordinate_units
from .surface import Surface

TerrainLike: TypeAlias = (
    str
    | xr.DataArray
    | xr.Dataset
    | Sequence[str | xr.DataArray]
    | Mapping[str, xr.DataArray | None]
)
Source = TypeVar("Source")

_REACH = 3.0
"""A place this many cells from a raster's nearest value, as on a coast, takes that value."""
_SAMPLE = 1000
_FEWEST_TO_COMPARE = 5
_FAR_OUTSIDE = 0.5
"""How far beyond a map's range in training a prediction may go unremarked, as a share of it."""


@dataclass(frozen=True, eq=False)
class TerrainMap:
    name: str
    units: str | None
    raster: Surface | None = None

    def __call__(self, places: Places) -> Floats:
        """The places' own coordinate of this name if they have one, and else the raster's value."""
        if self.raster is None and self.name not in places.coords:
            raise ValueError(
                f"The model uses the terrain {self.name!r}, and these places have only the "
                f"coordinates {list(places.coords)}. Add it with assign_coords, or pass a raster "
                f"named {self.name!r} as the places."
            )
        if self.raster is None or self.name in places.coords:
            values = Coordinate(self.name, self.units)(places)
            require_finite(values, f"the terrain {self.name!r}")
            return values
        geometry, cells = self.raster.geometry, self.raster.points
        values = self.raster(places.points)
        if (beyond := _nearest(geometry, cells, places.points) < 0).any():
            values[beyond] = np.nan
            warn(
                f"{beyond.sum():,} places, such as {name_place(places, int(beyond.argmax()))}, lie "
                f"over {_REACH:g} cells beyond the edge of the terrain {self.name!r}, and have no "
                "value. Give a raster that covers them."
            )
        if places.index.ndim == 1 and (holes := np.isnan(values)).any():
            index = _nearest(geometry, cells, places.points[holes], ~np.isnan(self.raster.values))
            values[holes] = np.where(index < 0, np.nan, self.raster.values[index])
        return values


def _nearest(geometry: Geometry, cells: Floats, points: Floats, among: Bools | None = None) -> Ints:
    """The cell nearest to each point, or -1 if it is out of reach. It must be `among` some."""
    rows = np.arange(len(cells)) if among is None else np.flatnonzero(among)
    distances, index = geometry.neighbours(cells[rows], points, 1)
    apart, nearest = distances[:, 0], rows[index[:, 0]]
    # Cells may be long and narrow, so their size is at least the usual distance to four others.
    usual = np.median(geometry.neighbours(cells, cells[:: len(cells) // _SAMPLE + 1], 5)[0][:, -1])
    if len(far := np.flatnonzero(apart > _REACH * usual)):
        local = geometry.neighbours(cells, cells[nearest[far]], 3)[0][:, -1]
        nearest[far[apart[far] > _REACH * local]] = -1
    return nearest


def named(spec: TerrainLike | None) -> dict[str, xr.DataArray | None]:
    """Each map by its name; None for one that is a coordinate of the fields."""
    if spec is None:
        return {}
    entries: list[tuple[Hashable, object]]
    if isinstance(spec, Mapping):
        entries = list(spec.items())
    else:
        listed = list(spec) if isinstance(spec, list | tuple) else [spec]
        entries = [
            (x, None) if isinstance(x, str) else (getattr(x, "name", None), x) for x in listed
        ]
    found: dict[str, xr.DataArray | None] = {}
    for k, (name, raster) in enumerate(entries, 1):
        if raster is not None and not isinstance(raster, xr.DataArray):
            raise TypeError(
                "`terrain` takes names of coordinates, DataArrays, or a mapping from names to "
                f"DataArrays; not {type(raster).__name__}. Read a raster with fs.open_fields."
            )
        if (name := f"terrain_{k}" if name is None else str(name)) in found:
            raise ValueError(f"`terrain` has two maps named {name!r}. Rename or drop one.")
        found[name] = raster
    return found


def identifier(name: str) -> str:
    return re.sub(r"\W", "_", name)


def parameter_name(name: str) -> str:
    """That of a map's range in the covariance."""
    return identifier(name) + "_range"


def as_coordinates(source: Source, names: Sequence[str]) -> Source:
    """A Dataset's variable that has a map's name, or a raster that has, as a coordinate."""
    if isinstance(source, xr.Dataset):
        return source.set_coords([name for name in names if name in source.data_vars])  # type: ignore[return-value]
    if isinstance(source, xr.DataArray) and source.name in names:
        single = source.squeeze(drop=True).variable
        return (
            source if source.name in source.coords else source.assign_coords({source.name: single})
        )  # type: ignore[return-value]
    return source


def with_terrain(
    fields: Fields, rasters: Mapping[str, xr.DataArray | None], what: str = "`fields`"
) -> Fields:
    """Training fields whose points carry these maps."""
    if not rasters:
        return fields
    maps = tuple(terrain_map(name, raster, fields.places) for name, raster in rasters.items())
    fields = replace(fields, places=attach(maps, fields.places))
    require_terrain(fields, what)
    columns = fields.places.points[~np.isnan(fields.values).all(axis=0), 2:]
    for k, name in enumerate(rasters):
        so_far = columns[:, : k + 1] - columns[:, : k + 1].mean(axis=0)
        flat = np.ptp(columns[:, k]) <= 1e-9 * np.abs(columns[:, k]).max()
        if flat or np.linalg.matrix_rank(so_far / so_far.std(axis=0), 1e-6) <= k:
            raise ValueError(
                f"The terrain {name!r} is constant where there are data, or a combination of the "
                "other maps, so the data can say nothing of it. Drop it."
            )
    for k, one in enumerate(maps, 2):
        if one.raster is not None and one.name in fields.places.coords:
            _compare(one.name, fields.places, k, one.raster.points, one.raster.values)
    return fields


def _compare(name: str, training: Places, k: int, cells: Floats, values: Floats) -> None:
    """Warn if column `k` of the training points is unlike a raster's values at those places."""
    points = training.points[:: len(training) // _SAMPLE + 1]
    index = _nearest(training.geometry, cells, points)
    both = (index >= 0) & np.isfinite(points[:, k] + values[index])
    if both.sum() < _FEWEST_TO_COMPARE:
        return
    ours, theirs = points[both, k], values[index[both]]
    apart, sizes = np.abs(ours - theirs).mean(), (np.abs(ours).mean(), np.abs(theirs).mean())
    # In flat country a few metres are a large share of the height, and still do not matter.
    if apart > 0.5 * max(sizes) and apart > 0.25 * np.nanstd(values):
        warn(
            f"The terrain {name!r} averages {ours.mean():.4g} at the training places, and "
            f"{theirs.mean():.4g} at the same places in the raster. They differ by {apart:.4g} on "
            "average. Check that both are in one unit (a metre is 3.28 feet) and one coordinate "
            "system, and that neither marks gaps with a number."
        )


def check_targets(training: Fields, targets: Places) -> None:
    """Warn if the terrain of places to predict at is unlike that of the training places."""
    seen = training.places.points[~np.isnan(training.values).all(axis=0)]
    for k, one in enumerate(targets.terrain, 2):
        values, low, high = targets.points[:, k], seen[:, k].min(), seen[:, k].max()
        if targets.index.ndim > 1 and one.name in targets.coords:
            _compare(one.name, training.places, k, targets.points, values)
        beyond = np.nan_to_num(np.maximum(values - high, low - values))
        if count := np.count_nonzero(beyond > _FAR_OUTSIDE * (high - low)):
            worst = int(beyond.argmax())
            warn(
                f"At {count:,} of the places, the terrain {one.name!r} lies far outside its range "
                f"in training, {low:.4g} to {high:.4g}: it is {values[worst]:.4g} at "
                f"{name_place(targets, worst)}. Predictions there extrapolate its slope. Add "
                "stations like those places, or mask them, as you would a sea floor."
            )


def terrain_map(name: str, raster: xr.DataArray | None, places: Places) -> TerrainMap:
    if name.lower() in ("lon", "longitude", "lat", "latitude", "x", "y"):
        raise ValueError(
            f"{name!r} is a position, not terrain. For a trend use mean=fs.Regression({name!r})."
        )
    unit = coordinate_units(name, places)
    if raster is None:
        if name not in places.coords:
            raise ValueError(
                f"`terrain` names {name!r}, and the fields have only the coordinates "
                f"{list(places.coords)}. Add it with assign_coords, or pass a raster."
            )
        return TerrainMap(name, unit)
    unit = unit or units.stated(raster.attrs.get("units"))
    found = as_map(raster, places, f"the terrain {name!r}", unit)
    if not isinstance(found, Gridded):
        raise ValueError(f"The terrain {name!r} is a single number. Give a map.")
    return TerrainMap(name, unit, found.surface)


def attach(terrain: tuple[TerrainSource, ...], places: Places) -> Places:
    """The places, with these maps as further columns of their points."""
    if places.terrain is terrain or not (terrain or places.terrain):
        return places
    plain = replace(places, points=places.points[:, :2], terrain=())
    points = np.column_stack([plain.points, *(one(plain) for one in terrain)])
    return replace(plain, points=points, terrain=terrain)


def require_terrain(fields: Fields, what: str) -> None:
    places, seen = fields.places, ~np.isnan(fields.values).all(axis=0)
    for one, column in zip(places.terrain, places.points[:, 2:].T, strict=True):
        if len(holes := np.flatnonzero(seen & ~np.isfinite(column))):
            raise ValueError(
                f"The terrain {one.name!r} is missing at {len(holes):,} places where {what} has "
                f"data, such as {name_place(places, holes[0])}. Fill it in, or drop those places."
            )
