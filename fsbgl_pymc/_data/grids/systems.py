"""Grid mappings, and the coordinate systems that they declare. pyproj is imported on first use."""

from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from pyproj import CRS

Variables = Mapping[Hashable, xr.Variable]

_WKT = ("crs_wkt", "spatial_ref")
_TEXTS = (*_WKT, "esri_pe_string", "epsg_code", "proj4", "proj4text", "proj4_params", "proj4string")


def is_grid_mapping(variable: xr.Variable) -> bool:
    """Whether the variable is only there to describe a coordinate system."""
    attrs = variable.attrs
    return "grid_mapping_name" in attrs or (not variable.ndim and any(k in attrs for k in _TEXTS))


def mapping_name(variables: Variables) -> Hashable | None:
    """The name of the first grid mapping."""
    return next((name for name, v in variables.items() if is_grid_mapping(v)), None)


def declared_system(variables: Variables) -> "CRS | None":
    """The system of the grid mapping, or None if there is none that pyproj understands."""
    if (name := mapping_name(variables)) is None:
        return None
    attrs = variables[name].attrs
    return _parse(tuple((str(key), _plain(value)) for key, value in attrs.items()))


def _plain(value: object) -> Hashable:
    """An attribute in Python's own types. A float32 goes through its shortest decimal form."""
    array = np.ravel(np.asarray(value))
    items = tuple(float(str(x)) if array.dtype.kind in "fiu" else str(x) for x in array)
    return items[0] if len(items) == 1 else items


@lru_cache(maxsize=32)
def _parse(items: tuple[tuple[str, Hashable], ...]) -> "CRS | None":
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    attrs = dict(items)
    parameters = {key: value for key, value in attrs.items() if key not in _TEXTS}
    if not any("prime_meridian" in key for key in parameters):  # Looking Greenwich up is slow.
        parameters["longitude_of_prime_meridian"] = 0.0
    texts = [attrs.get(key) for key in _TEXTS]
    for source in filter(None, [*texts[: len(_WKT)], parameters, *texts[len(_WKT) :]]):
        try:
            crs = CRS.from_cf(source) if isinstance(source, dict) else CRS(source)
        except (CRSError, KeyError, TypeError, ValueError):
            continue
        if crs.is_projected or crs.is_geographic:
            return crs
    return None


def geographic(crs: "CRS") -> "CRS":
    """The true longitudes and latitudes on which a projected or rotated system rests."""
    base = crs.geodetic_crs or crs
    return base.source_crs or base
