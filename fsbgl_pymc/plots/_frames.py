"""The axes that a map is drawn on: Hammer's projection for the globe, or else a rectangle."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.projections.geo import GeoAxes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._data import Places, read_places
from .._data.coordinates import PLANE_UNIT
from .._types import Floats

PANEL_WIDTH = 4.6  # inches


def axes(like: Any, rows: int = 1, columns: int = 1, **options: Any) -> Any:
    """The axes of a new figure, in the projection that suits the places of `like`.

    That is Hammer's equal-area projection if they span most of the globe.

    Parameters
    ----------
    like
        Anything with spatial coordinates.
    rows, columns : int
    **options
        For `matplotlib.pyplot.subplots`, such as `figsize`.

    Returns
    -------
    Axes or array of Axes
        Shaped as `subplots` shapes them. The figure is the `figure` of any one.
    """
    places = read_places(like)
    if _is_global(places):
        options["subplot_kw"] = {"projection": "hammer"} | options.get("subplot_kw", {})
        height = 0.5 * PANEL_WIDTH + 0.9
    else:
        across, up = np.ptp(unwrap(places, places.points[:, 0])), np.ptp(places.points[:, 1])
        shape = _aspect(places) * up / across if across else 1.0
        height = 0.68 * PANEL_WIDTH * float(np.clip(shape, 0.4, 1.3)) + 0.9
    defaults = {"figsize": (PANEL_WIDTH * columns, height * rows), "layout": "constrained"}
    return plt.subplots(rows, columns, **defaults | options)[1]


def is_globe(ax: Axes) -> bool:
    return isinstance(ax, GeoAxes)


def unwrap(places: Places, first: Floats) -> Floats:
    """First coordinates, with longitudes turned so that the places lie in one piece."""
    if not places.geometry.sphere:
        return first
    start = _span(places)[0]
    return (first - start) % 360 + start


def position(ax: Axes, places: Places, points: Floats) -> tuple[Floats, Floats]:
    """Where (n, 2) points fall on a map of the places, in the coordinates of its axes."""
    first, second = points.T
    if is_globe(ax):
        return np.radians((first + 180) % 360 - 180), np.radians(second)
    return unwrap(places, first), second


def frame(ax: Axes, places: Places) -> None:
    """Give a map its ticks, labels and aspect."""
    if is_globe(ax):
        if not places.geometry.sphere:
            raise ValueError("These places lie on a plane, not the globe. Use ordinary axes.")
        ax.set_xticks(np.radians([-120, -60, 0, 60, 120]))
        ax.set_yticks(np.radians([-60, -30, 0, 30, 60]))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: _latitude(np.degrees(y))))
        ax.tick_params(labelbottom=False, labelsize="small")
        ax.grid(True, color="0.3", alpha=0.3, linewidth=0.5)
        return
    ax.set_aspect(_aspect(places))
    if places.geometry.sphere:
        for axis, label in ((ax.xaxis, _longitude), (ax.yaxis, _latitude)):
            axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 5, 6, 10]))
            axis.set_major_formatter(FuncFormatter(label))
        ax.set(xlabel="longitude", ylabel="latitude")
    else:
        unit = "" if places.geometry.unit == PLANE_UNIT else f" ({places.geometry.unit})"
        ax.set(xlabel=f"x{unit}", ylabel=f"y{unit}")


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
    return places.geometry.sphere and _span(places)[1] > 270 and np.ptp(places.points[:, 1]) > 100


def _aspect(places: Places) -> float:
    """The ratio of the axes' scales at which shapes are true in the middle of the map."""
    if not places.geometry.sphere:
        return 1.0
    lat = places.points[:, 1]
    return float(1 / max(np.cos(np.radians(lat.min() + lat.max()) / 2), 0.2))


def _longitude(value: float, _: Any = None) -> str:
    value = round((value + 180) % 360 - 180, 6)
    return f"{abs(value):g}°" + ("" if value in (0, -180) else "E" if value > 0 else "W")


def _latitude(value: float, _: Any = None) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°" + ("" if value == 0 else "N" if value > 0 else "S")
