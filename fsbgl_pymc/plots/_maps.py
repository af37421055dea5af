"""Maps of one field: values, standard deviations and errors."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from .._data import read_places
from .._types import Floats
from ._cells import paint
from ._frames import axes, frame, is_globe

Kind = Literal["value", "sd", "error"]
SIGNED = "RdBu_r"
_SATURATED = 0.005  # the share of values that may lie beyond each end of the colours


def field(
    array: xr.DataArray,
    ax: Axes | None = None,
    *,
    kind: Kind = "value",
    title: str | None = None,
    label: str | None = None,
    colorbar: bool = True,
    **options: Any,
) -> Axes:
    """Map one field, on a grid of any shape or at stations.

    Parameters
    ----------
    array : xarray.DataArray
        One value a place. NaN is left blank.
    ax : Axes, optional
        By default, new ones from `axes`.
    kind : {"value", "sd", "error"}
        Chooses the colours. They diverge from zero for errors, and for values that lie well to
        both sides of it. The most extreme half percent at each end saturate.
    title : str, optional
    label : str, optional
        The colour bar's label. By default, the array's name and units.
    colorbar : bool
    **options
        For Matplotlib, such as `cmap`, `vmin` and `vmax`; or `s`, the area of a station's dot.

    Examples
    --------
    >>> left, right = axes(prediction, 1, 2)  # doctest: +SKIP
    >>> field(prediction["mean"][0], left)  # doctest: +SKIP
    >>> field(prediction["sd"][0], right, kind="sd")  # doctest: +SKIP
    """
    if not isinstance(array, xr.DataArray):
        raise TypeError(
            f"A map needs a DataArray, not a {type(array).__name__}. Select one variable, as in "
            "prediction['mean'], or attach coordinates with as_fields."
        )
    places = read_places(array)
    if extra := [d for d, size in array.sizes.items() if d not in places.dims and size != 1]:
        raise ValueError(
            f"A map shows one field, but this array holds several along {extra}. Select one, as "
            f"in array.isel({extra[0]}=0)."
        )
    values = places.align(array)
    style = colours(values, kind)
    if "norm" in options:
        style = {"cmap": style["cmap"]}
    ax = axes(places) if ax is None else ax
    frame(ax, places)
    drawn = paint(ax, places, values, **style | options)
    if title is not None:
        ax.set_title(title)
    if colorbar:
        name = "error" if kind == "error" else array.attrs.get("long_name", array.name or kind)
        add_colorbar(ax, drawn, with_units(str(name), array.attrs) if label is None else label)
    return ax


def colours(values: Floats, kind: Kind) -> dict[str, Any]:
    """The colour map and its limits for a kind of quantity."""
    if kind not in ("value", "sd", "error"):
        raise ValueError(f"`kind` is 'value', 'sd' or 'error', not {kind!r}.")
    values = values[np.isfinite(values)]
    if not len(values):
        raise ValueError("There is nothing to map: every value is missing. Check the selection.")
    low, high = np.quantile(values, [_SATURATED, 1 - _SATURATED])
    if low == high:
        low, high = values.min(), values.max()
    reach = max(-low, high)
    if kind == "error" or (kind == "value" and min(-low, high) > 0.2 * reach):
        return {"cmap": SIGNED, "vmin": -reach or -1, "vmax": reach or 1}
    return {"cmap": "magma_r" if kind == "sd" else "viridis", "vmin": low, "vmax": high}


def add_colorbar(ax: Axes, drawn: Collection, label: str) -> None:
    """A bar under a wide map or beside any other, pointed at each end that values pass."""
    values, (low, high) = np.ma.masked_invalid(drawn.get_array()), drawn.get_clim()
    ends = ("neither", "min", "max", "both")[int(values.min() < low) + 2 * int(values.max() > high)]
    width, height = ax.dataLim.size
    if is_globe(ax):
        bar, side = ax.inset_axes((0.15, -0.1, 0.7, 0.045)), "horizontal"
    elif width > 2.5 * height * float(ax.get_aspect()):
        ax.figure.colorbar(drawn, ax=ax, location="bottom", shrink=0.7, extend=ends, label=label)
        return
    else:
        bar, side = ax.inset_axes((1.04, 0, 0.04, 1)), "vertical"
    ax.figure.colorbar(drawn, cax=bar, orientation=side, extend=ends, label=label)


def with_units(name: str, attrs: Mapping[Any, Any]) -> str:
    units = attrs.get("units", "1")
    return name if units in ("", "1") else f"{name} ({units})"
