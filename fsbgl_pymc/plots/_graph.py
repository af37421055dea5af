"""The graph of the basis coefficients: as a matrix, and around one function."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Rectangle

from .._bases import Basis
from .._fitting import Fit
from .._types import Floats
from ._cells import dots, paint
from ._checks import basis_of, record_of
from ._coasts import add_coastlines
from ._frames import axes, chart, frame, is_rectangle, mark
from ._maps import SIGNED, add_colorbar


def sparsity(fit: Fit, ax: Axes | None = None, *, functions: Sequence[int] = ()) -> Axes:
    """Draw the entries of Q that are not zero in black, and outline each level's block in red.

    Parameters
    ----------
    fit : Fit
        One with a basis.
    ax : Axes, optional
        By default, new ones.
    functions : sequence of int
        Basis functions whose columns to mark in blue.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> options = {"basis": fs.Cosine(2), "precision": "scalar", "cov": None, "scale": None}
    >>> fit = fs.fit(fs.example_fields(), method="map", progressbar=False, **options)
    >>> fs.plots.sparsity(fit).get_title()
    'Q has 0 of 6 possible edges'
    >>> plt.close()
    """
    basis, pattern = basis_of(fit), fit.precision != 0
    for function in functions:
        _require_function(basis, function)
    ax = chart(ax, height=4.4)
    ax.imshow(pattern, cmap="Greys", vmin=0, vmax=1, interpolation_stage="data")
    if basis.level is not None:
        bounds = [0, *np.flatnonzero(np.diff(basis.level)) + 1, basis.size]
        for start, size in zip(bounds, np.diff(bounds), strict=False):
            corner = (start - 0.5, start - 0.5)
            outline = Rectangle(corner, size, size, fill=False, color="tab:red", linewidth=1.5)
            ax.add_patch(outline).set(clip_on=False, zorder=3)
    for function in functions:
        ax.axvline(function, color="tab:blue", linewidth=1)
    edges, pairs = np.triu(pattern, 1).sum(), basis.size * (basis.size - 1) // 2
    ax.set(xlabel="basis function", ylabel="basis function")
    ax.set_title(f"Q has {edges:,} of {pairs:,} possible edges")
    return ax


def neighbours(fit: Fit, function: int, ax: Axes | None = None, **options: object) -> Axes:
    """Map the neighbours of one basis function, coloured by partial correlation with it.

    A cross marks the function's centre, and a dot each neighbour's: the coarser its level, the
    larger the dot. Specks are the other centres, and a regional map has the data's places in grey.
    Functions without a centre are left out of the map. If this one has none, as with cosines and
    EOFs, the partial correlations are drawn as bars instead.

    Parameters
    ----------
    fit : Fit
        One with a basis.
    function : int
        A row of `fit.precision`.
    ax : Axes, optional
        By default, new ones.
    **options
        For Matplotlib's `scatter`, or its `bar`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> options = {"basis": fs.Cosine(2), "precision": "moments", "cov": None, "scale": None}
    >>> fit = fs.fit(fs.example_fields(), method="map", progressbar=False, **options)
    >>> fs.plots.neighbours(fit, 0).get_title()
    'Function 0: 3 neighbours'
    >>> plt.close()
    """
    basis, places, precision = basis_of(fit), record_of(fit).fields.places, fit.precision
    _require_function(basis, function)
    partial = -precision[function] / np.sqrt(precision[function, function] * precision.diagonal())
    partial[function] = 0
    linked = np.flatnonzero(partial)
    title = f"Function {function}: {len(linked)} neighbour{'s' * (len(linked) != 1)}"
    if basis.centres is None or np.isnan(basis.centres[function]).any():
        if ax is not None and not is_rectangle(ax):
            raise ValueError(
                f"Function {function} has no centre, so it is drawn as bars. Pass ordinary axes."
            )
        ax = chart(ax)
        ax.bar(linked, partial[linked], **options)  # type: ignore[arg-type]
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(xlim=(-1, basis.size), xlabel="basis function", ylabel="partial correlation")
        ax.set_title(title)
        return ax

    ax = axes(places) if ax is None else ax
    frame(ax, places)
    add_coastlines(ax, places)
    if is_rectangle(ax):
        paint(ax, places, np.zeros(len(places)), cmap=ListedColormap(["0.9"]), edgecolors="none")
        ax.use_sticky_edges = False
        ax.margins(0.06)
        ax.autoscale()
    centred = ~np.isnan(basis.centres).any(axis=1)
    dots(ax, places, basis.centres[centred], "0.55", s=5, linewidths=0)
    if len(shown := linked[centred[linked]]):
        areas = _areas(basis)
        shown, reach = shown[np.argsort(-areas[shown])], np.abs(partial[shown]).max()
        style = {"s": areas[shown], "cmap": SIGNED, "vmin": -reach, "vmax": reach} | options
        drawn = dots(ax, places, basis.centres[shown], partial[shown], **{"clip_on": False} | style)
        add_colorbar(ax, drawn, "partial correlation")
    mark(ax, places, basis.centres[function])
    ax.set_title(title + (f", {len(shown)} shown" if len(shown) < len(linked) else ""))
    return ax


def _areas(basis: Basis) -> Floats:
    """The area of each function's dot, which halves from one level to the next."""
    if basis.level is None:
        return np.full(basis.size, 70.0)
    return 50 * 2.0 ** np.minimum(basis.level.max() - basis.level, 3)


def _require_function(basis: Basis, function: int) -> None:
    if not isinstance(function, int | np.integer) or not 0 <= function < basis.size:
        raise ValueError(
            f"The basis functions are numbered 0 to {basis.size - 1}; there is no {function!r}."
        )
