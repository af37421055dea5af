"""Put a second input in the terms of the training fields: their coordinate system and units."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from .._geometry import Geometry
from .._types import Floats, warn
from . import units
from .fields import Fields, require_same_geometry
from .grids import systems
from .grids.coordinates import PLANE_UNIT, RADIANS
from .grids.names import find_coordinates, role_by_name
from .places import Places, arrange

if TYPE_CHECKING:
    from pyproj import CRS

_SAME_POINT = 1e-10
"""Two descriptions of one system move no point by more than this share of its coordinates."""
_ROUND_TRIP_METRES = 1000.0
_METRES_PER_DEGREE = 111e3


def match_fields(training: Fields, fields: Fields, what: str) -> Fields:
    """The fields in the units of the training fields, at places in their coordinate system."""
    ours = training.attrs.get("units")
    if (factor := units.conversion(fields.attrs.get("units"), ours, what)) != 1:
        attrs = {key: value for key, value in fields.attrs.items() if key != "valid_range"}
        fields = replace(fields, values=fields.values * factor, attrs=attrs | {"units": ours})
    places = match_places(training.places, fields.places, what)
    return replace(fields, places=places, values=carry(fields.values, fields.places, places))


def carry(values: Floats, before: Places, after: Places) -> Floats:
    """(..., n) values in the order that their places have after `match_places`."""
    return values if after.index is before.index else after.gather(before.scatter(values))


def match_places(ours: Places, theirs: Places, what: str, quiet: bool = False) -> Places:
    """`theirs` with its points in our system and unit. Its labels, and so results, stay its own.

    Cells that our projection cannot hold are left out, with a warning unless `quiet`.
    """
    if theirs.geometry is ours.geometry:  # They were matched before.
        return replace(theirs)
    theirs = replace(theirs, points=theirs.points[:, :2], terrain=()) if theirs.terrain else theirs
    points = _points(ours, theirs, what)
    if points is theirs.points:
        return replace(theirs, geometry=ours.geometry)
    held = np.isfinite(points).all(axis=1)
    if not held.any():
        raise ValueError(
            f"No place of {what} can be put in the model's coordinate system. Check its "
            "coordinates and its grid mapping."
        )
    if not held.all() and not quiet:
        warn(
            f"{np.count_nonzero(~held):,} places of {what} lie outside the model's coordinate "
            "system, and are left out."
        )
    rows = np.full(len(points) + 1, -1)  # The last entry takes the index -1.
    points, rows[:-1][held] = arrange(ours.geometry, points[held, 0], points[held, 1], grid=False)
    index = rows[theirs.index]
    return replace(theirs, geometry=ours.geometry, points=points, index=index, moved_to=ours.crs)


def _points(ours: Places, theirs: Places, what: str) -> Floats:
    """Their points as ours are expressed: the same array, if nothing has to change."""
    if ours.geometry.sphere and theirs.geometry.sphere:
        return theirs.points
    if not ours.geometry.sphere and not theirs.geometry.sphere:
        return _across_planes(ours, theirs, what)
    sphere, plane = (ours, theirs) if ours.geometry.sphere else (theirs, ours)
    if plane.crs is None:
        if not _has_raster_axes(sphere) or _unit(plane) in ("m", "km", "ft"):
            require_same_geometry(ours.geometry, theirs, what)
        return theirs.points.copy()  # Bare x and y mean what the raster's x and y do.
    if plane.crs.is_geographic and not plane.crs.is_derived:
        return theirs.points.copy()
    return _transform(ours, theirs, what)


def _across_planes(ours: Places, theirs: Places, what: str) -> Floats:
    source, target = _unit(theirs), _unit(ours)
    ratio = units.factor(source, target) if source and target else 1.0
    if ours.crs is None or theirs.crs is None:
        found = {systems.description(places.coords) for places in (ours, theirs)}
        if len(found) > 1 and None not in found:
            warn(
                f"The grid mapping of {what} differs from the model's, and one of them is not "
                "understood, so x and y are taken as they are. Give each a `crs_wkt` attribute."
            )
    elif ratio is None:
        return _transform(ours, theirs, what)  # Scan angles against metres.
    elif not ours.crs.equals(theirs.crs, ignore_axis_order=True):
        moved, unmoved = _transform(ours, theirs, what), theirs.points * ratio
        if not np.abs(moved - unmoved).max() <= _SAME_POINT * np.abs(unmoved).max():
            return moved
    if source and ratio and _holds_degrees(ours):
        return np.degrees(theirs.points * ratio)
    factor = units.conversion(source, target, f"each coordinate of {what}")
    return theirs.points if factor == 1 else theirs.points * factor


def _transform(ours: Places, theirs: Places, what: str) -> Floats:
    """NaN for points that do not come back from our system to where they were."""
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    source, target = (places.crs or systems.geographic(None) for places in (theirs, ours))
    start = theirs.points * _native_units(theirs, source, what)
    try:
        transformer = Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise ValueError(
            f"The coordinates of {what} cannot be put in the model's system ({error}). Correct "
            "its grid mapping, or reproject it."
        ) from None
    end = np.column_stack(transformer.transform(*start.T))
    back = np.column_stack(transformer.transform(end[:, 0], end[:, 1], direction="INVERSE"))
    geometry = Geometry(source.is_geographic)
    with np.errstate(invalid="ignore"):
        drift = np.linalg.norm(geometry.embed(back) - geometry.embed(start), axis=1)
    drift *= _METRES_PER_DEGREE if geometry.sphere else 1
    end[~(drift < _ROUND_TRIP_METRES)] = np.nan
    return end / _native_units(ours, target, "the training fields")


def _native_units(places: Places, crs: "CRS", what: str) -> float:
    """How many of the system's own units make one unit of the points."""
    native = crs.axis_info[0].unit_conversion_factor  # In metres or in radians.
    if crs.is_geographic:
        return float(f"{np.radians(1) / native:.12g}")
    if places.geometry.unit == PLANE_UNIT:
        return 1.0
    unit = "degrees" if _holds_degrees(places) else places.geometry.unit
    if metres := units.factor(unit, "m"):
        return metres / native
    # A geostationary scan angle times the satellite's height is the projected coordinate.
    height, radians = crs.to_cf().get("perspective_point_height"), units.factor(unit, "rad")
    if height and radians:
        return float(radians * height / native)
    raise ValueError(
        f"The coordinates of {what} are in {unit!r}, which is no length, so they cannot be "
        "transformed. Correct their `units` attribute."
    )


def _unit(places: Places) -> str | None:
    """The unit of points on the plane: the stated one, or else that of their projection."""
    if places.geometry.unit != PLANE_UNIT:
        return units.stated(places.geometry.unit)
    if places.crs is None or not places.crs.is_projected:
        return None
    return systems.axis_unit(places.crs)


def _has_raster_axes(places: Places) -> bool:
    """Whether longitude and latitude go by the names x and y."""
    found = find_coordinates(places.coords)
    return found is not None and found[0] == "lon" and role_by_name(found[1]) == "x"


def _holds_degrees(places: Places) -> bool:
    """Whether these are the places of a fit saved when a plane's radians were made degrees."""
    found = find_coordinates(places.coords)
    if found is None or places.geometry.unit.lower() not in RADIANS:
        return False
    written = max(np.nanmax(np.abs(places.coords[name].values)) for name in found[1:])
    return bool(np.abs(places.points[:, :2]).max() > 10 * written)
