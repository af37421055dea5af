"""Axes in a map projection, our own or Cartopy's, and the way from places to them."""

import numpy as np
from matplotlib.axes import Axes
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from .._data import Places
from .._types import Bools, Floats

POLES = {"north": 90, "south": -90}
_DEGREES = CRS("EPSG:4326")
_TORN = 0.2
"""How far a small shape's middle may fall from the mean of its corners, as a share of its size."""


class ProjectedAxes(Axes):
    """Axes whose data are in `projection`, as Cartopy's are. `pole` is 90, -90 or None."""

    def __init__(self, *args: object, crs: CRS, pole: int | None, **options: object) -> None:
        self.projection, self.pole = crs, pole
        super().__init__(*args, **options)  # type: ignore[arg-type]


def subplot_options(projection: str | CRS, places: Places) -> dict[str, object]:
    """What `subplots` needs to make axes in this projection."""
    lon = to_degrees(places, places.points)[:, 0]
    if hasattr(projection, "_as_mpl_axes"):
        return {"projection": projection}
    if pole := POLES.get(projection) if isinstance(projection, str) else None:
        turn = np.exp(1j * np.radians(lon)).mean()
        below = np.angle(turn, deg=True) if abs(turn) > 0.3 else 0
        projection = f"+proj=laea +lat_0={pole} +lon_0={below:.0f} +datum=WGS84"
    try:
        crs = CRS.from_user_input(projection)
    except CRSError:
        raise ValueError(
            "`projection` is 'north', 'south', a Cartopy projection, or a system that pyproj "
            f"reads, such as 'EPSG:3035'; not {projection!r}."
        ) from None
    return {"axes_class": ProjectedAxes, "crs": crs, "pole": pole}


def projection_of(ax: Axes) -> CRS | None:
    crs = getattr(ax, "projection", None)
    return crs if isinstance(crs, CRS) else None


def on_earth(places: Places) -> bool:
    if places.crs is None:
        return places.geometry.sphere
    ellipsoid = places.crs.ellipsoid
    return ellipsoid is not None and 6.35e6 < ellipsoid.semi_major_metre < 6.4e6


def to_degrees(places: Places, points: Floats) -> Floats:
    """(..., 2) longitudes and latitudes, from points in the system of the places."""
    if places.geometry.sphere:
        return points[..., :2]
    if not on_earth(places):
        raise ValueError(
            "These places lie on a plane with no coordinate system that puts them on the "
            "Earth. Use ordinary axes without coastlines, or give the fields a grid mapping."
        )
    return _transform(places.crs, _DEGREES, points)


def project(crs: CRS, degrees: Floats) -> Floats:
    """(..., 2) points in a system, and NaN where it cannot hold them."""
    return _transform(_DEGREES, crs, degrees)


def _transform(source: CRS | None, target: CRS, points: Floats) -> Floats:
    transformer = Transformer.from_crs(source, target, always_xy=True)
    moved = np.stack(transformer.transform(points[..., 0], points[..., 1]), axis=-1)
    return np.where(np.isfinite(moved), moved, np.nan)


def whole(corners: Floats, middles: Floats) -> Bools:
    """Which small shapes the map's rim does not tear, from (k, ..., 2) and (..., 2) points."""
    size = np.linalg.norm(np.ptp(corners, axis=0), axis=-1)
    return np.linalg.norm(middles - corners.mean(axis=0), axis=-1) <= _TORN * size


def rim(crs: CRS) -> Floats:
    """Longitudes just to each side of any at which the equator jumps across the map."""
    lon = np.linspace(-180.005, 179.995, 36001)
    x = project(crs, np.column_stack([lon, 0 * lon]))[:, 0]
    x = np.append(x, x[1])
    steps = np.nan_to_num(np.abs(np.diff(x)))
    jumps = np.flatnonzero(steps > 1000 * np.median(steps[steps > 0] if steps.any() else steps))
    return np.append(lon[jumps], lon[jumps] + 0.01)
