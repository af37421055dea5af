"""From a user's coordinate variables to checked float64 points."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._geometry import Geometry
from ..._types import Floats
from ..units import factor
from ..values import LIMITS, decode, without
from . import systems
from .rounding import widen

PLANE_UNIT = "coordinate units"
RADIANS = ("rad", "radian", "radians")
_NETCDF_FILL = 9.97e36  # What a file holds where nothing was written.
_SYMBOLS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "m"),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), "km"),
    **dict.fromkeys(("ft", "foot", "feet"), "ft"),
}


def sphere(unit: str | None) -> Geometry:
    if unit not in (None, "degrees", "km"):
        raise ValueError(
            f"Longitude and latitude lie on the sphere, where the unit is 'degrees' or 'km', not "
            f"{unit!r}. A model of the plane needs x and y coordinates."
        )
    return Geometry(True, unit or "degrees")


def plane(*units: str | None) -> Geometry:
    """The plane, in the first of `units` that is stated. No other may be a multiple of it."""
    names = [str(unit) for unit in units if unit not in (None, "", "1", PLANE_UNIT)]
    first, *others = [_SYMBOLS.get(name.lower(), name) for name in names] or [PLANE_UNIT]
    for other in others:
        if factor(other, first) not in (None, 1):
            raise ValueError(
                f"Coordinates on the plane are in both {' and '.join(sorted([first, other]))}. "
                "Give x, y and `unit` in one of them."
            )
    return Geometry(False, first)


def numbers(name: Hashable, variable: xr.Variable, angle: bool, longitude: bool) -> xr.Variable:
    """A coordinate in float64, with NaN where it is missing. An `angle` is put in degrees."""
    # Limits are often stale here: longitudes are moved from -180..180 to 0..360, and keep theirs.
    stated = {key: value for key, value in variable.attrs.items() if key not in LIMITS}
    values, attrs = decode(variable.values, stated, f"The coordinate {name!r}", variable.encoding)
    if np.isinf(values).any():
        raise ValueError(f"The coordinate {name!r} holds infinities. Use NaN where it is unknown.")
    values = without(values, [_NETCDF_FILL])
    if angle and str(attrs.get("units", "")).lower() in RADIANS:
        return xr.Variable(variable.dims, widen(np.degrees(values), longitude))
    return xr.Variable(variable.dims, widen(values, longitude))


def check_angles(lon: Floats, lat: Floats) -> None:
    """Raise unless these are longitudes and latitudes, in that order."""
    most_lon, most_lat = np.abs(lon).max(), np.abs(lat).max()
    if most_lat > 90:
        remedy = "Give degrees, with NaN where unknown, or name projected coordinates x and y."
        if most_lon <= 90 and most_lat <= 360:
            remedy = "Latitude and longitude look swapped: exchange them."
        raise ValueError(
            f"Latitudes must lie in -90..90, but run from {lat.min():g} to {lat.max():g}. {remedy}"
        )
    if most_lon > 720:
        raise ValueError(
            f"Longitudes run from {lon.min():g} to {lon.max():g}, out of range. Give degrees, "
            "with NaN where unknown, or name projected coordinates x and y."
        )


def unrotate(lon: Floats, lat: Floats, variables: systems.Variables) -> tuple[Floats, ...]:
    """True longitudes and latitudes of a rotated-pole grid, from its CF grid mapping."""
    poles = [v.attrs for v in variables.values() if "grid_north_pole_latitude" in v.attrs]
    if not poles and systems.kind(variables) == "rlon":
        poles = [crs.to_cf()] if (crs := systems.declared_system(variables)) else []
    if len(poles) != 1:
        raise ValueError(
            "The grid has a rotated pole, but neither true longitudes and latitudes nor a grid "
            "mapping. Read the file with open_fields, or attach 2-D lon and lat coordinates."
        )
    pole_lat = np.radians(float(poles[0]["grid_north_pole_latitude"]))
    lon = np.radians(lon - float(poles[0].get("north_pole_grid_longitude", 0)))
    lat = np.radians(lat)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = np.sin(pole_lat) * x - np.cos(pole_lat) * z, np.cos(pole_lat) * x + np.sin(pole_lat) * z
    true_lon = np.degrees(np.arctan2(y, x)) + float(poles[0]["grid_north_pole_longitude"])
    return true_lon % 360 - 180, np.degrees(np.arctan2(z, np.hypot(x, y)))
