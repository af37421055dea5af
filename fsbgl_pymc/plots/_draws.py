"""The indices of `check_draws`, observed against drawn."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ._frames import PANEL_WIDTH, with_unit

_COLUMNS = ["observed", "median", "lower", "upper"]
_REACH = 4.0
"""How far the axis goes, in lengths of the interval's arm. An index beyond it gets an arrow."""


def check_draws(table: pd.DataFrame, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw where each observed index lies against the interval of the draws.

    Each row is scaled so that its interval fills the band, with the draws' median in the middle. A
    red mark outside the band is an index that the draws miss, and an arrow one that is off the
    scale. The figures on the right tell whether a miss is large enough to matter.

    Parameters
    ----------
    table : pandas.DataFrame
        What `fs.check_draws` returns, or some of its rows.
    ax : Axes, optional
        By default, new ones.
    **options
        For Matplotlib's `scatter`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import xarray as xr
    >>> import fsbgl_pymc as fs
    >>> draws = xr.concat([fs.example_fields(random_seed=k) for k in range(1, 21)], "draw")
    >>> table = fs.check_draws(draws, fs.example_fields())
    >>> fs.plots.check_draws(table).get_yticklabels()[0].get_text()
    'mean (K)'
    >>> plt.close()
    """
    if not isinstance(table, pd.DataFrame) or not set(_COLUMNS) <= set(table) or table.empty:
        raise TypeError("Pass the table that fs.check_draws(draws, truth) returns, or rows of it.")
    observed, median, lower, upper = table[_COLUMNS].to_numpy(float).T
    arm = np.where(observed > median, upper - median, median - lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        position = np.where(observed == median, 0, (observed - median) / arm)
    if ax is None:
        size = 1.75 * PANEL_WIDTH, 1.1 + 0.22 * len(table)
        ax = plt.subplots(figsize=size, layout="constrained")[1]
    rows, units = np.arange(len(table)), table.attrs.get("units", {})
    ax.axvspan(-1, 1, color="C0", alpha=0.2, lw=0)
    ax.axvline(0, color="C0", linewidth=1)
    for chosen, marker, colour in (
        (np.abs(position) <= 1, "o", "black"),
        ((np.abs(position) > 1) & (np.abs(position) <= _REACH), "o", "C3"),
        (position < -_REACH, "<", "C3"),
        (position > _REACH, ">", "C3"),
    ):
        style: dict[str, Any] = {"marker": marker, "color": colour, "zorder": 3} | options
        ax.scatter(position[chosen].clip(-_REACH, _REACH), rows[chosen], **style)
    ax.set_yticks(rows, [with_unit(str(name), units.get(name)) for name in table.index])
    ax.set_xticks(
        [-0.7 * _REACH, 0, 0.7 * _REACH], ["draws\ntoo high", _band(table), "draws\ntoo low"]
    )
    ax.set(xlim=(-_REACH - 0.3, _REACH + 0.3), ylim=(len(table) - 0.5, -0.5))
    ax.tick_params(length=0)
    ax.grid(axis="y", color="0.9")
    ax.set_axisbelow(True)
    right = ax.secondary_yaxis("right")
    right.set_yticks(rows, [_figures(*row) for row in zip(observed, lower, upper, strict=True)])
    right.tick_params(length=0)
    ax.annotate("observed (drawn)", (1, 1), (4, 4), "axes fraction", "offset points", weight="bold")
    return ax


def _band(table: pd.DataFrame) -> str:
    level = table.attrs.get("level")
    return f"{100 * level:g}% of\nthe draws" if level else "the draws'\ninterval"


def _figures(observed: float, lower: float, upper: float) -> str:
    """With three digits, or as many as tell the ends of the interval apart."""
    size, width = np.abs([observed, lower, upper]).max(), upper - lower
    if not 1e-3 < size < 1e6:
        return f"{observed:.3g} ({lower:.3g} to {upper:.3g})"
    places = max(2 - np.floor(np.log10(size)), -np.floor(np.log10(width)) if width > 0 else 0)
    digits = int(np.clip(places, 0, 5))
    return f"{observed:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"
