"""Which variables or columns are the spatial coordinates, by CF attributes or by name."""

import re
from collections.abc import Hashable, Iterable, Mapping

import xarray as xr

from . import systems
from .systems import Variables

_SPELLINGS = {
    "lon": "lon lons long lng longitude longitudes xlong xlon glon clon tlon tlong geolon glamt",
    "lat": "lat lats latitude latitudes xlat glat clat tlat geolat gphit",
    "x": "x xc easting eastings utmx utme",
    "y": "y yc northing northings utmy utmn",
    "rlon": "rlon gridlongitude",
    "rlat": "rlat gridlatitude",
}
_BY_NAME = {name: role for role, names in _SPELLINGS.items() for name in names.split()}
_BY_STANDARD_NAME = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "projection_x_angular_coordinate": "x",
    "projection_y_angular_coordinate": "y",
    "grid_longitude": "rlon",
    "grid_latitude": "rlat",
}
# Words that may stand beside a coordinate's name, as in nav_lat, lat_0 or "Latitude (deg N)".
_QUALIFIER = re.compile(
    r"nav|station|stn|site|decimal|dec|dd|deg|degrees?|north|east|coord(inate)?s?|wgs|rho|cell"
    r"|[neptuvm]|km|\d+"
)
_PAIRS = (("lon", "lat"), ("rlon", "rlat"), ("x", "y"))


def words(name: Hashable) -> list[str]:
    """The lower-case words and numbers of a name, whether snake_case, camelCase or prose."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", str(name))
    return re.findall(r"[^\W\d_]+|\d+", spaced.lower())


def role_by_name(name: Hashable) -> str | None:
    """One of "lon", "lat", "x", "y", "rlon" and "rlat" (rotated), or None for any other name."""
    parts = words(name)
    core = [part for part in parts if not _QUALIFIER.fullmatch(part)]
    return _BY_NAME.get("".join(parts)) or _BY_NAME.get("".join(core))


def _role_by_attributes(attrs: Mapping[Hashable, object]) -> str | None:
    if role := _BY_STANDARD_NAME.get(str(attrs.get("standard_name", "")).lower()):
        return role
    units = re.fullmatch(r"degrees?[_ ]?(e|east|n|north)", str(attrs.get("units", "")).lower())
    return {"e": "lon", "n": "lat"}[units[1][0]] if units else None


def cell_bounds(variables: Variables) -> set[Hashable]:
    """The names of the variables that hold the edges of cells."""
    declared = {
        {**variable.encoding, **variable.attrs}.get(key)
        for variable in variables.values()
        for key in ("bounds", "climatology")
    }
    marks = {"bnds", "bounds", "vertices"}
    return {name for name in variables if name in declared or marks & set(words(name))}


def _role(name: Hashable, variable: xr.Variable) -> tuple[str | None, int]:
    """A variable's role, and how strong the evidence for it is."""
    named, declared = role_by_name(name), _role_by_attributes(variable.attrs)
    if {named, declared} == {"lon", "lat"}:
        raise ValueError(
            f"Latitude and longitude look swapped: the attributes of {name!r} say that it is "
            f"{declared!r}. Correct its name, or its units and standard_name."
        )
    if named in ("rlon", "rlat"):
        return named, 1
    if not declared and not named:
        return {"X": "x", "Y": "y"}.get(str(variable.attrs.get("axis")).upper()), 0
    plain = str(name).lower() in _BY_NAME
    return declared or named, 2 * bool(declared) + bool(named) + plain


def find_coordinates(variables: Variables) -> tuple[str, Hashable, Hashable] | None:
    """The kind of coordinates ("lon", "rlon" or "x") and the names of the pair, if there is one."""
    bounds = cell_bounds(variables)
    roles = {name: _role(name, v) for name, v in variables.items() if name not in bounds}
    pairs = []
    for pair in _PAIRS:
        candidates = [
            {n: (variables[n].ndim > 0, score) for n, (role, score) in roles.items() if role == r}
            for r in pair
        ]
        if all(candidates):
            pairs.append((pair[0], candidates))
    if not pairs:
        return None
    # A scalar longitude and latitude beside x and y only say where the plane lies.
    kind, (first, second) = max(pairs, key=lambda pair: max(max(c.values())[0] for c in pair[1]))
    across, up = _best(first), _best(second)
    if kind == "x":
        kind = _kind_of_axes(variables[across], variables[up], variables)
    return kind, across, up


def _kind_of_axes(x: xr.Variable, y: xr.Variable, variables: Variables) -> str:
    """x and y are angles under a geographic grid mapping, or if they are CF axes in degrees."""
    units = [str(v.attrs.get("units", "")).lower() for v in (x, y)]
    in_degrees = ["deg" in unit for unit in units]
    if any(unit and not degrees for unit, degrees in zip(units, in_degrees, strict=True)):
        return "x"
    kind = systems.kind(variables)
    if kind is None and all(in_degrees) and "axis" in x.attrs and "axis" in y.attrs:
        kind = "lon"
    if kind in (None, "x") or y.dtype.kind not in "fiu" or (abs(y) > 90 + 1e-9).any():
        return "x"
    return str(kind)


def _best(candidates: Mapping[Hashable, tuple[bool, int]]) -> Hashable:
    best = [name for name, score in candidates.items() if score == max(candidates.values())]
    if len(best) > 1:
        raise ValueError(
            f"Each of {listed(best)} could be the same spatial coordinate. Drop or rename all "
            "but one, or select a single variable."
        )
    return best[0]


def no_coordinates(names: Iterable[Hashable]) -> ValueError:
    return ValueError(
        f"Found no spatial coordinates among: {listed(names)}. Name them lon and lat (the sphere) "
        "or x and y (the plane), or attach them with as_fields(values, lon=..., lat=...)."
    )


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short when there are many."""
    shown = [repr(str(name)[:40]) for name in names]
    return ", ".join(shown[:most] + ["..."] * (len(shown) > most)) or "(none)"
