"""Grid mappings, and the coordinate systems that they declare. pyproj is imported on first use."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import xarray as xr

from ..._types import warn
from .. import units

if TYPE_CHECKING:
    from pyproj import CRS

Variables: TypeAlias = Mapping[Hashable, xr.Variable]
Description: TypeAlias = tuple[tuple[str, Hashable], ...]

WKT = ("crs_wkt", "spatial_ref")
_TEXTS = (*WKT, "esri_pe_string", "epsg_code", "proj4", "proj4text", "proj4_params", "proj4string")
_OWN_ATTRIBUTES = ("crs", "pyproj_srs", "proj4")
"""Where some libraries write the system on the array itself."""
_MOST_KM = 20_000
"""A radius or a false origin above this is in metres, whatever the axes are in."""


def is_grid_mapping(variable: xr.Variable) -> bool:
    """Whether the variable is only there to describe a coordinate system."""
    attrs = variable.attrs
    return "grid_mapping_name" in attrs or (not variable.ndim and any(k in attrs for k in _TEXTS))


def mapping_name(variables: Variables) -> Hashable | None:
    """The name of the first grid mapping."""
    return next((name for name, v in variables.items() if is_grid_mapping(v)), None)


def named_mappings(obj: xr.DataArray | xr.Dataset) -> list[str]:
    """The names in `grid_mapping` attributes, which may read "crs" or "osgb: x y wgs: lat lon"."""
    names = []
    for array in [obj, *obj.data_vars.values()] if isinstance(obj, xr.Dataset) else [obj]:
        words = str({**array.encoding, **array.attrs}.get("grid_mapping") or "").split()
        names += [word[:-1] for word in words if word.endswith(":")] or words[:1]
    return list(dict.fromkeys(names))


def own_mapping(obj: xr.DataArray | xr.Dataset, variables: Variables) -> Variables:
    """The one grid mapping that applies to `obj`, as a scalar under its name; or nothing."""
    found = {name: v for name, v in variables.items() if is_grid_mapping(v)}
    found = {name: found[name] for name in named_mappings(obj) if name in found} or found
    # Beside a projection, a geographic mapping only gives the datum of longitudes and latitudes.
    found = {name: v for name, v in found.items() if kind({name: v}) != "lon"} or found
    if not found:
        return _from_attributes(obj.attrs) if "spatial_ref" not in variables else {}
    name, mapping = next(iter(found.items()))
    if len({description({name: v}) for v in found.values()}) > 1:
        warn(
            f"There are several grid mappings, {list(found)}, and {name!r} is used. Name the right "
            "one in the attribute grid_mapping, or select one variable."
        )
    return {name: xr.Variable((), 0, mapping.attrs) if mapping.ndim else mapping}


def _from_attributes(attrs: Mapping[Hashable, object]) -> Variables:
    for key in _OWN_ATTRIBUTES:
        if key in attrs and (crs := _parse((("proj4", str(attrs[key])),))) is not None:
            return {"spatial_ref": xr.Variable((), 0, crs.to_cf())}
    return {}


def kind(variables: Variables) -> str | None:
    """What the axes are under the grid mapping: "lon", "rlon" (rotated), "x", or None."""
    if (name := mapping_name(variables)) is None:
        return None
    projection = variables[name].attrs.get("grid_mapping_name")
    if projection is None and (crs := declared_system(variables)) is not None:
        projection = crs.to_cf().get("grid_mapping_name")
    kinds = {"latitude_longitude": "lon", "rotated_latitude_longitude": "rlon"}
    return kinds.get(str(projection), "x")


def description(variables: Variables) -> Description | None:
    """The grid mapping's attributes in Python's own types, with lengths in metres."""
    if (name := mapping_name(variables)) is None:
        return None
    attrs = {str(key): _plain(value) for key, value in variables[name].attrs.items()}
    attrs.pop("GeoTransform", None)
    # CF gives the false origin in the unit of the axes, and some files give the radius in km.
    axis = metres_per_axis_unit(variables) or 1.0
    for key, metres in {"false_easting": axis, "false_northing": axis, "earth_radius": 1e3}.items():
        if isinstance(length := attrs.get(key), float) and abs(length) * metres < 1e3 * _MOST_KM:
            attrs[key] = length * metres
    return tuple(sorted(attrs.items()))


def metres_per_axis_unit(variables: Variables) -> float | None:
    """None unless the projected axes state a length."""
    for name, variable in variables.items():
        if name == "x" or variable.attrs.get("standard_name") == "projection_x_coordinate":
            unit = units.stated(variable.attrs.get("units"))
            return units.factor(unit, "m") if unit else None
    return None


def axis_unit(crs: "CRS") -> str:
    """The unit of a system's axes: by name if that is a usual one, and else in metres."""
    axis = crs.axis_info[0]
    known = {"metre": "m", "foot": "ft", "US survey foot": "US_survey_foot"}
    return known.get(axis.unit_name, f"{axis.unit_conversion_factor} m")


def _plain(value: object) -> Hashable:
    """A float32 goes through its shortest decimal form."""
    array = np.ravel(np.asarray(value))
    items = tuple(float(str(x)) if array.dtype.kind in "fiu" else str(x) for x in array)
    return items[0] if len(items) == 1 else items


def declared_system(variables: Variables) -> "CRS | None":
    """The system of the grid mapping, or None if there is none that pyproj understands."""
    return None if (found := description(variables)) is None else _parse(found)


@lru_cache(maxsize=32)
def _parse(found: Description) -> "CRS | None":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    attrs = dict(found)
    parameters = {key: value for key, value in attrs.items() if key not in _TEXTS}
    if not any("prime_meridian" in key for key in parameters):  # Looking Greenwich up is slow.
        parameters["longitude_of_prime_meridian"] = 0.0
    texts: list[object] = [
        int(x) if isinstance(x := attrs.get(key), float) else x for key in _TEXTS
    ]
    for source in filter(None, [*texts[: len(WKT)], parameters, *texts[len(WKT) :]]):
        try:
            crs = CRS.from_cf(source) if isinstance(source, dict) else CRS(source)
        except (CRSError, KeyError, TypeError, ValueError):
            continue
        if crs.is_projected or crs.is_geographic:
            return crs.sub_crs_list[0] if crs.is_compound else crs
    return None


def with_axis_unit(crs: "CRS", metres: float) -> "CRS":
    """The same projection, with axes in a unit that is so many metres long."""
    from pyproj import CRS

    name = "kilometre" if metres == 1000 else f"{metres:g} m"
    document = crs.to_json_dict()
    projected = document.get("source_crs", document)  # It may be bound to a datum shift.
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return CRS.from_json_dict(document)


def geographic(crs: "CRS | None") -> "CRS":
    """The true longitudes and latitudes on which a system rests: by default, those of WGS 84."""
    from pyproj import CRS

    base = CRS("EPSG:4326") if crs is None else crs.geodetic_crs or crs
    return base.source_crs or base
