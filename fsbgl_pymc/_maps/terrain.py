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
from .._data.naming import name_place
from .._data.places import TerrainSource
from .._types import Floats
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

_COAST_CELLS = 3.0
"""A station this many cells from a raster's nearest value, as on a coast, takes that value."""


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
            return Coordinate(self.name, self.units)(places)
        values = self.raster(places.points)
        if places.index.ndim == 1 and (holes := np.isnan(values)).any():
            values[holes] = _nearest_value(self.raster, places.points[holes])
        return values


def _nearest_value(raster: Surface, points: Floats) -> Floats:
    geometry, valid = raster.geometry, ~np.isnan(raster.values)
    distances, index = geometry.neighbours(raster.points[valid], points, 1)
    apart, nearest = distances[:, 0], index[:, 0]
    cell = geometry.neighbours(raster.points, raster.points[valid][nearest], 3)[0][:, -1]
    return np.where(apart <= _COAST_CELLS * cell, raster.values[valid][nearest], np.nan)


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
    return fields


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
