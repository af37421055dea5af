"""Maps of one field: values, standard deviations and errors."""

import textwrap
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from .._data import Places, read_places
from .._types import Floats
from ._cells import paint
from ._coasts import add_coastlines
from ._frames import Panels, axes, frame, is_globe, is_rectangle, panels, with_unit

Kind = Literal["value", "sd", "error"]
SIGNED = "RdBu_r"
_BLANK = "0.75"  # so that a gap differs from a value near zero
_SATURATED = 0.005  # the share of values that may lie beyond each end of the colours


def field(
    array: xr.DataArray,
    ax: Axes | None = None,
    *,
    kind: Kind = "value",
    title: str | None = None,
    label: str | None = None,
    colorbar: bool = True,
    coastlines: bool | None = None,
    **options: object,
) -> Axes:
    """Map one field, on a grid of any shape or at stations.

    Parameters
    ----------
    array : xarray.DataArray
        One value a place. NaN is left blank.
    ax : Axes, optional
        By default, new ones from `axes`. They may be Cartopy's.
    kind : {"value", "sd", "error"}
        Chooses the colours. They diverge from zero for errors, and for values that lie well to
        both sides of it. The most extreme half percent at each end saturate.
    title : str, optional
        Above the map.
    label : str, optional
        The colour bar's label. By default, the array's name and units.
    colorbar : bool
        Whether to draw one.
    coastlines : bool, optional
        By default they are drawn if the places have longitudes and latitudes or a grid mapping.
    **options
        For Matplotlib, such as `cmap`, `vmin` and `vmax`; or `s`, the area of a station's dot.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields()
    >>> left, right = fs.plots.axes(fields, 1, 2)
    >>> fs.plots.field(fields[0], left, title="First").get_title()
    'First'
    >>> fs.plots.field(fields.std("time"), right, kind="sd") is right
    True
    >>> plt.close()
    """
    if not isinstance(array, xr.DataArray):
        raise TypeError(
            f"A map needs a DataArray, not a {type(array).__name__}. Select one variable, as in "
            "prediction['mean'], or attach coordinates with as_fields."
        )
    places = read_places(array)
    values = _one_field(places, array)
    limited = "norm" in options or {"vmin", "vmax"} <= set(options)
    style = colours(np.zeros(1) if limited and np.isnan(values).all() else values, kind)
    if "norm" in options:
        style = {"cmap": style["cmap"]}
    ax = axes(places) if ax is None else ax
    frame(ax, places)
    drawn = paint(ax, places, values, **style | options)
    add_coastlines(ax, places, coastlines)
    if title is not None:
        ax.set_title(title)
    if colorbar:
        name = "error" if kind == "error" else array.attrs.get("long_name", array.name or kind)
        default = with_unit(str(name).replace("_", " "), array.attrs.get("units"))
        add_colorbar(ax, drawn, default if label is None else label)
    return ax


def prediction(
    result: xr.Dataset,
    ax: Panels | None = None,
    *,
    truth: xr.DataArray | None = None,
    **options: Any,
) -> np.ndarray:
    """Map the mean and the sd of one predicted field, and its error if the truth is known.

    Parameters
    ----------
    result : xarray.Dataset
        One replicate of what `predict` returns, such as `result.isel(time=0)`.
    ax : sequence of Axes, optional
        Two, or three with `truth`.
    truth : xarray.DataArray, optional
        The same field's true values, at the same places. The error is the mean less these.
    **options
        For `field`, in every map.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields()
    >>> fit = fs.fit(fields[1:], basis=None, scale=None, method="map", progressbar=False)
    >>> result = fit.predict(fields, given=fields[0, ::2, ::2])
    >>> [ax.get_title() for ax in fs.plots.prediction(result, truth=fields[0])]
    ['Mean', 'Standard deviation', 'Mean less truth']
    >>> plt.close()
    """
    places, mean, sd = _mean_and_sd(result)
    maps: list[tuple[str, Kind, Floats]] = [
        ("Mean", "value", mean),
        ("Standard deviation", "sd", sd),
    ]
    if truth is not None:
        maps.append(("Mean less truth", "error", mean - _one_field(places, truth)))
    drawn, attrs = panels(ax, places, len(maps)), {"units": result["mean"].attrs.get("units")}
    for panel, (title, kind, values) in zip(drawn, maps, strict=True):
        array = places.wrap(values, name="prediction" if kind == "value" else kind, attrs=attrs)
        field(array, panel, kind=kind, title=title, **options)
    return drawn


def gaps(
    given: xr.DataArray, result: xr.Dataset, ax: Panels | None = None, **options: Any
) -> np.ndarray:
    """Map one field with its gaps, the same with them filled, and the sd within them.

    Parameters
    ----------
    given : xarray.DataArray
        One field, which is NaN in its gaps.
    result : xarray.Dataset
        What `predict` returns for that field, at the same places.
    ax : sequence of Axes, optional
        Three. By default, new ones.
    **options
        For `field`, in the first two maps. They share their colours.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields()
    >>> fit = fs.fit(fields[1:], basis=None, scale=None, method="map", progressbar=False)
    >>> cloudy = fields[0].where(fields.lon > 7)
    >>> [ax.get_title() for ax in fs.plots.gaps(cloudy, fit.predict(cloudy, given=cloudy))]
    ['Observed', 'Filled', 'Standard deviation in the gaps']
    >>> plt.close()
    """
    places, mean, sd = _mean_and_sd(result)
    observed = _one_field(places, given)
    missing = np.isnan(observed)
    if not (missing & ~np.isnan(mean)).any():
        raise ValueError("This field has no gap that was filled. Map it with `prediction`.")
    filled, attrs = np.where(missing, mean, observed), {"units": result["mean"].attrs.get("units")}
    shared: dict[str, Any] = {} if "norm" in options else colours(filled, "value")
    drawn = panels(ax, places, 3)
    for panel in drawn:
        panel.set_facecolor(_BLANK)
    for panel, title, values in (drawn[0], "Observed", observed), (drawn[1], "Filled", filled):
        array = places.wrap(values, name=given.name, attrs=attrs | given.attrs)
        field(array, panel, title=title, **shared | options)
    layout = {key: options[key] for key in ("coastlines", "colorbar", "s") if key in options}
    array = places.wrap(np.where(missing, sd, np.nan), name="sd", attrs=attrs)
    field(array, drawn[2], kind="sd", title="Standard deviation in the gaps", **layout)
    return drawn


def _mean_and_sd(result: xr.Dataset) -> tuple[Places, Floats, Floats]:
    if not isinstance(result, xr.Dataset) or not {"mean", "sd"} <= set(result):
        raise TypeError("Pass the Dataset that `predict` returns, or map one array with `field`.")
    places = read_places(result["mean"])
    return places, _one_field(places, result["mean"]), _one_field(places, result["sd"])


def _one_field(places: Places, array: xr.DataArray) -> Floats:
    if extra := [d for d, size in array.sizes.items() if d not in places.dims and size != 1]:
        raise ValueError(
            f"A map shows one field, but there are several along {extra}. Select one, as with "
            f".isel({extra[0]}=0)."
        )
    return places.align(array)


def colours(values: Floats, kind: Kind) -> dict[str, object]:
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
    values, (low, high) = np.ma.masked_invalid(np.ma.asarray(drawn.get_array())), drawn.get_clim()
    below, above = (bool(np.ma.filled(x, False).any()) for x in (values < low, values > high))
    ends = ("neither", "min", "max", "both")[below + 2 * above]
    width, height = (ax.dataLim if is_rectangle(ax) else ax.viewLim).size
    aspect = ax.get_aspect()
    if is_globe(ax):
        bar, side = ax.inset_axes((0.15, -0.1, 0.7, 0.045)), "horizontal"
    elif aspect != "auto" and width > 2.5 * height * aspect:
        ax.figure.colorbar(drawn, ax=ax, location="bottom", shrink=0.7, extend=ends, label=label)
        return
    else:
        bar, side = ax.inset_axes((1.04, 0, 0.04, 1)), "vertical"
        label = textwrap.fill(label, 30)
    ax.figure.colorbar(drawn, cax=bar, orientation=side, extend=ends, label=label)
