"""The axes that a map is drawn on: the globe, a projection, or else a rectangle."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.projections.geo import GeoAxes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from pyproj import CRS

from .._aliases import PlacesLike
from .._data import Places, read_places
from .._data.grids.coordinates import PLANE_UNIT
from .._types import Floats
from ._projections import project, projection_of, subplot_options, to_degrees, whole

Panels: TypeAlias = Sequence[Axes] | np.ndarray
"""Axes for several maps, in a list or as `axes` returns them."""

PANEL_WIDTH = 4.6  # inches
_THINNEST = 4  # the most by which one side of a map may exceed the other
_POLAR_EDGE = 45  # the latitude at which a polar view of both hemispheres ends


def axes(
    like: PlacesLike | Places,
    rows: int = 1,
    columns: int = 1,
    *,
    projection: str | CRS | None = None,
    **options: Any,
) -> Any:
    """The axes of a new figure, in the projection that suits the places of `like`.

    That is Hammer's equal-area projection if they span most of the globe, and a polar view if they
    surround one pole.

    Parameters
    ----------
    like
        Anything with spatial coordinates.
    rows, columns : int
        The layout of the panels.
    projection : str or CRS, optional
        "north" or "south" for a polar view; any system that pyproj reads, such as "EPSG:3035"; or
        a Cartopy projection, which gives Cartopy's axes.
    **options
        For `matplotlib.pyplot.subplots`, such as `figsize`.

    Returns
    -------
    Axes or array of Axes
        Shaped as `subplots` shapes them. The figure is the `figure` of any one.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fs.plots.axes(fs.example_fields(), 2, 3).shape
    (2, 3)
    >>> plt.close()
    """
    places = read_places(like)
    if projection is None and "subplot_kw" not in options:
        projection = _surrounded_pole(places)
    if projection is not None:
        own = subplot_options(projection, places)
        options["subplot_kw"] = own | options.get("subplot_kw", {})
        across, up = np.ptp(_view(places, own.get("crs", projection), own.get("pole")), axis=0)
        height = 0.75 * PANEL_WIDTH * float(np.clip(up / across, 0.4, 1.3)) + 0.5
    elif _is_global(places):
        options["subplot_kw"] = {"projection": "hammer"} | options.get("subplot_kw", {})
        height = 0.5 * PANEL_WIDTH + 0.9
    else:
        height = 0.68 * PANEL_WIDTH * float(np.clip(_shape(places), 0.4, 1.3)) + 0.9
    options.setdefault("figsize", (PANEL_WIDTH * columns, height * rows))
    options.setdefault("layout", ConstrainedLayoutEngine(wspace=0.06, hspace=0.06, compress=True))
    return plt.subplots(rows, columns, **options)[1]


def panels(ax: Panels | None, like: Places, count: int) -> np.ndarray:
    """The user's axes for several maps, or else a new row of them."""
    if ax is None:
        return axes(like, 1, count)
    if (given := np.ravel(np.array(ax))).size != count:
        raise ValueError(
            f"This plot draws {count} maps, but `ax` holds {given.size} axes. Pass "
            f"axes(like, 1, {count}), or leave it out."
        )
    return given


def chart(ax: Axes | None, height: float = 3.2) -> Axes:
    """The user's axes for a plot that is no map, or else new ones."""
    return (
        plt.subplots(figsize=(PANEL_WIDTH, height), layout="constrained")[1] if ax is None else ax
    )


def is_globe(ax: Axes) -> bool:
    return isinstance(ax, GeoAxes)


def is_rectangle(ax: Axes) -> bool:
    """Whether the axes are in the places' own coordinates."""
    return not is_globe(ax) and projection_of(ax) is None


def unwrap(places: Places, first: Floats) -> Floats:
    """First coordinates, with longitudes turned so that the places lie in one piece."""
    if not places.geometry.sphere:
        return first
    start = _span(places)[0]
    return (first - start) % 360 + start


def position(ax: Axes, places: Places, points: Floats) -> tuple[Floats, Floats]:
    """Where (n, 2) points fall on a map of the places, in the coordinates of its axes."""
    if (crs := projection_of(ax)) is not None:
        x, y = project(crs, to_degrees(places, points)).T
        return x, y
    first, second = points[:, :2].T
    if is_globe(ax):
        return np.radians((first + 180) % 360 - 180), np.radians(second)
    return unwrap(places, first), second


def trace(ax: Axes, places: Places, degrees: Floats, **style: Any) -> None:
    """Draw lines through (n, 2) longitudes and latitudes. NaN breaks them, as does the rim."""
    crs = projection_of(ax) or (None if places.geometry.sphere else places.crs)
    points, middles = (
        np.column_stack(position(ax, places, x)) if crs is None else project(crs, x)
        for x in (degrees, (degrees[1:] + degrees[:-1]) / 2)
    )
    joined = np.append(False, whole(np.stack([points[:-1], points[1:]]), middles))
    used = joined | np.roll(joined, -1)
    path = Path(points[used], np.where(joined, Path.LINETO, Path.MOVETO)[used])
    ax.add_artist(PathPatch(path, fill=False, zorder=1.5, in_layout=False, **style))


def mark(ax: Axes, places: Places, point: Floats) -> None:
    """Put a cross on one point of a map."""
    x, y = position(ax, places, point[None])
    ax.plot(x, y, "X", clip_on=False, color="black", markeredgecolor="white", markersize=9)


def frame(ax: Axes, places: Places) -> None:
    """Give a map its ticks, labels and aspect."""
    if (crs := projection_of(ax)) is not None:
        _frame_projected(ax, places, crs)
        return
    if is_globe(ax):
        if not places.geometry.sphere:
            raise ValueError("These places lie on a plane, not the globe. Use ordinary axes.")
        ax.set_xticks(np.radians([-120, -60, 0, 60, 120]))
        ax.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _latitude(np.degrees(y))))
        ax.tick_params(labelbottom=False, labelsize="small")
        ax.grid(True, color="0.3", alpha=0.3, linewidth=0.5)
        return
    across, up = _extent(places)
    if across and up:
        ax.set_aspect(_shape(places) * across / up)
    ax.tick_params(labelsize="small")
    if places.geometry.sphere:
        labels = (_longitude, _latitude)
        for axis, label, span in zip((ax.xaxis, ax.yaxis), labels, (across, up), strict=True):
            steps = [3, 6, 9] if span > 100 else [1, 2, 5, 10]
            axis.set_major_locator(MaxNLocator(6 if span > 5 else 4, steps=steps))
            axis.set_major_formatter(FuncFormatter(label))
        ax.set(xlabel="longitude", ylabel="latitude")
    else:
        unit = places.geometry.unit
        ax.ticklabel_format(scilimits=(-3, 4))
        ax.set(xlabel=with_unit("x", unit), ylabel=with_unit("y", unit))


def _frame_projected(ax: Axes, places: Places, crs: CRS) -> None:
    """Limits that the user has set are kept. Cartopy's axes have a graticule of their own."""
    if ax.get_autoscalex_on():
        across, up = _view(places, crs, getattr(ax, "pole", None)).T
        ax.set(xlim=across, ylim=up, aspect="equal")
    if hasattr(ax, "gridlines"):
        return
    ax.set(xticks=[], yticks=[])
    span = np.ptp(to_degrees(places, places.points)[:, 1])
    step = next(x for x in (30, 10, 5, 2, 1) if x == 1 or span > 2.5 * x)
    apart = 30 if getattr(ax, "pole", None) else step
    lon, lat, gap = np.arange(-180.0, 181), np.arange(-90.0, 91), np.full((1, 2), np.nan)
    lines = [np.column_stack([lon, np.full_like(lon, y)]) for y in lat[step:-1:step]]
    lines += [np.column_stack([np.full_like(lat, x), lat]) for x in lon[::apart]]
    degrees = np.concatenate([part for line in lines for part in (line, gap)])
    trace(ax, places, degrees, edgecolor="0.3", alpha=0.3, linewidth=0.5)


def _view(places: Places, crs: Any, pole: object) -> Floats:
    """The lower left and the upper right corner of a projected map."""
    degrees = to_degrees(places, places.points)
    if isinstance(pole, int) and (degrees[:, 1] * pole <= 0).any():
        lon = np.arange(0.0, 360)
        degrees = np.column_stack([lon, np.full_like(lon, np.sign(pole) * _POLAR_EDGE)])
    points = project(crs, degrees)
    if not len(points := points[np.isfinite(points).all(axis=1)]):
        raise ValueError("None of these places lies within that projection. Choose another.")
    margin = (np.ptp(points, axis=0).max() or 1) * max(0.02, 0.6 / len(points) ** 0.5)
    view = np.array([points.min(axis=0) - margin, points.max(axis=0) + margin])
    if hasattr(crs, "x_limits"):
        view = view.clip(*np.transpose([crs.x_limits, crs.y_limits]))
    return view


def with_unit(name: str, unit: str | None) -> str:
    return name if unit in (None, "", "1", PLANE_UNIT) else f"{name} ({unit})"


def _span(places: Places) -> tuple[float, float]:
    """The middle of the widest gap in longitude, west of the places, and the degrees they span."""
    lon = np.unique(places.points[:, 0] % 360)
    gaps = np.diff(lon, prepend=lon[-1] - 360)
    widest = int(np.argmax(gaps))
    if gaps[widest] < 1.01 * np.median(gaps) and len(lon) > 2:  # They go evenly all the way round.
        widest = int(np.searchsorted(lon, 180)) % len(lon)
    west = (lon[widest] + 180) % 360 - 180
    return float(west - gaps[widest] / 2), float(360 - gaps[widest])


def _is_global(places: Places) -> bool:
    return places.geometry.sphere and _span(places)[1] > 270 and _extent(places)[1] > 100


def _surrounded_pole(places: Places) -> str | None:
    """That which the places surround, if they keep out of the tropics."""
    lat = places.points[:, 1]
    if not places.geometry.sphere or _span(places)[1] <= 270 or np.abs(lat).min() < 25:
        return None
    return "north" if lat.min() > 0 else "south" if lat.max() < 0 else None


def _extent(places: Places) -> tuple[float, float]:
    return float(np.ptp(unwrap(places, places.points[:, 0]))), float(np.ptp(places.points[:, 1]))


def _shape(places: Places) -> float:
    """A map's height over its width: true in its middle, unless that would leave only a sliver."""
    (across, up), lat = _extent(places), places.points[:, 1]
    if places.geometry.sphere:
        across *= max(np.cos(np.radians(lat.min() + lat.max()) / 2), 0.2)
    return float(np.clip(up / across, 1 / _THINNEST, _THINNEST)) if across else 1.0


def _longitude(value: float, _: object = None) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°" + ("" if value in (0, -180) else "E" if value > 0 else "W")


def _latitude(value: float, _: object = None) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°" + ("" if value == 0 else "N" if value > 0 else "S")
