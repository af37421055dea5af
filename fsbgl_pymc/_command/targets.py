"""The places to predict at."""

from argparse import Namespace
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._data import Fields, Places, open_places, read_places
from .._data.cf import as_cf
from .._data.grids import systems
from .._data.grids.names import find_coordinates
from .._data.limits import require_places
from .._data.matching import match_places
from .._types import Floats
from . import families
from .inputs import POINTS_OPTIONS, chosen
from .messages import tell
from .variables import Source

_WIDEST_GAP = 30.0
"""Longitudes with no wider gap, in degrees, go round the globe."""


def targets(
    args: Namespace, training: Fields, given: Places, sizes: xr.DataArray | None = None
) -> Places:
    """`sizes` are those of `target_sizes`, whose places are then taken."""
    if args.bounds and not args.resolution:
        raise ValueError("`bounds` belongs to `resolution`. Add that, or leave it out.")
    if args.grid_variable and not args.grid:
        raise ValueError("`grid_variable` belongs to `grid`. Add that, or leave it out.")
    if args.mask and args.averaged:
        raise ValueError("`averaged` needs every fine cell. Leave out `mask`.")
    places = given
    if args.resolution:
        places = read_places(regular_grid(given, args.resolution, args.bounds))
    elif sizes is not None:
        places = read_places(sizes)
    elif args.grid or args.points:
        places = read_places(_open(args))
    places = match_places(training.places, places, "the places to predict at")
    # In a single field, land cannot be told from a gap that is to be filled.
    grids = training.places.index.ndim > 1 and places.index.ndim > 1
    usual = grids and len(training.values) > 1 and not args.averaged
    return _masked(places, training) if (usual if args.mask is None else args.mask) else places


def target_sizes(args: Namespace, name: str | None, given: Source | None) -> xr.DataArray | None:
    """An array with a family's exposure or trials as a coordinate, if the places alone lack them.

    That is so if they change between replicates, or are a variable of their own in a grid's file.
    """
    if name is None or args.resolution:
        return None
    if path := args.grid or args.points:
        if name in (places := _open(args)).coords:
            families.as_numbers(places[name])
            return None
        return families.at_places(path, name, _spelling(args))
    if isinstance(given, xr.DataArray) and name in given.coords:
        return None if name in read_places(given).coords else given
    return None


def _open(args: Namespace) -> xr.Dataset:
    return open_places(args.grid or args.points, args.grid_variable, **_spelling(args))


def _spelling(args: Namespace) -> dict[str, Any]:
    return chosen(args, *(["missing"] if args.given else POINTS_OPTIONS)) if args.points else {}


def _masked(places: Places, training: Fields) -> Places:
    """Without the places whose nearest training place never has data. Their cells come out NaN."""
    seen = ~np.isnan(training.values).all(axis=0)
    if seen.all():
        return places
    nearest = training.places.geometry.neighbours(training.places.points, places.points, 1)[1]
    kept = seen[nearest[:, 0]]
    if kept.all():
        return places
    if not kept.any():
        raise ValueError(
            "The training fields have no data near any of these places. Add --no-mask."
        )
    tell(
        f"{np.count_nonzero(~kept):,} of {len(kept):,} places are left missing, as they are in "
        "every training field. --no-mask predicts there too."
    )
    rows = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
    return replace(places, points=places.points[kept], index=rows[places.index])


def regular_grid(around: Places, step: float, bounds: list[float] | None) -> xr.Dataset:
    """Multiples of `step` that cover the places, or steps from the corner of `bounds`."""
    sphere = around.geometry.sphere
    if bounds:
        west, east, south, north = bounds
        east += 360 * (sphere and east < west)
        if east < west or north < south:
            raise ValueError(f"`bounds` runs west, east, south, north, and {bounds} does not.")
    else:
        across, up = around.points[:, :2].T
        west, east = _longitudes(across) if sphere else (across.min(), across.max())
        (west, east), (south, north) = (
            _outward(west, east, step),
            _outward(up.min(), up.max(), step),
        )
    counts = [np.floor(span / step + 1e-6) + 1 for span in (east - west, north - south)]
    if sphere:  # Once round the globe, with no meridian twice.
        counts[0] = min(counts[0], np.ceil(360 / step - 1e-6))
    require_places(int(min(float(counts[0]) * float(counts[1]), 1e30)))
    digits = 9 - int(np.floor(np.log10(step)))
    x, y = (
        np.round(start + step * np.arange(count), digits)
        for start, count in zip((west, south), counts, strict=True)
    )
    if sphere:
        grid = xr.Dataset(coords={"lat": y if bounds else y[np.abs(y) <= 90], "lon": x})
    else:
        across_attrs, up_attrs = _axis_attributes(around)
        grid = xr.Dataset(coords={"y": ("y", y, up_attrs), "x": ("x", x, across_attrs)})
    return as_cf(grid.assign_coords(_grid_mapping(around)))


def _axis_attributes(places: Places) -> list[dict[str, object]]:
    """The unit and the meaning of x and y."""
    found = find_coordinates(places.coords)
    sources = [{}, {}] if found is None else [places.coords[name].attrs for name in found[1:]]
    return [{key: a[key] for key in ("units", "standard_name") if key in a} for a in sources]


def _grid_mapping(places: Places) -> dict[Hashable, xr.Variable]:
    """For a new grid in the system of the points, which on the sphere is not a projection."""
    if (name := systems.mapping_name(places.coords)) is None:
        return {}
    attrs = places.coords[name].attrs
    if places.geometry.sphere:
        if places.crs is None:
            return {}
        if places.crs != systems.declared_system(places.coords):
            name, attrs = "crs", places.crs.to_cf()
    return {name: xr.Variable((), 0, attrs)}


def _outward(low: float, high: float, step: float) -> tuple[float, float]:
    return step * np.floor(low / step + 1e-3), step * np.ceil(high / step - 1e-3)


def _longitudes(lon: Floats) -> tuple[float, float]:
    """The west and east ends of the shortest span that holds them, in their own convention."""
    first = -180 if lon.min() < 0 else 0
    ordered = np.unique((lon - first) % 360 + first)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    if gaps.max() <= _WIDEST_GAP:
        return first, first + 360
    west = ordered[np.argmax(gaps)]
    east = west + 360 - gaps.max()
    return (west - 360, east - 360) if east > 360 else (west, east)
