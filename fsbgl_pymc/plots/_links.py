"""Which of several variables are linked, scale by scale."""

import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .._fitting import Fit
from .._fitting.joint_result import JointFit
from ._maps import SIGNED

_COLUMNS, _MOST_LABELLED = 4, 6


def links(fit: Fit, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw a panel for each scale of `fit.links`, from the largest to the noise.

    Below the diagonal is each pair's correlation. Above it is their partial correlation, given the
    other variables, and a grey cell there is a pair that is not linked directly.

    Parameters
    ----------
    fit : Fit
        One of several variables.
    axes : sequence of Axes, optional
        One for each scale. By default, new ones.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> tas = fs.example_fields(count=24)[:, ::2, ::2]
    >>> both = {"tas": tas[:12], "other": tas[:12] + tas[12:].values}
    >>> fit = fs.fit(both, basis=None, mean="constant", method="map", progressbar=False)
    >>> [ax.get_title() for ax in fs.plots.links(fit)]
    ['Small scale', 'Noise']
    >>> plt.close()
    """
    if not isinstance(fit, JointFit):
        raise ValueError("Only a fit of several variables has links. Fit a Dataset.")
    found = fit.links
    names, count = found["variable"].values, found.sizes["scale"]
    if axes is None:
        axes = _panels(count, 2.4 + 0.1 * len(names))
    if len(axes) != count:
        raise ValueError(f"This fit has {count} scales, so give as many axes, not {len(axes)}.")
    below = np.tri(len(names), k=-1, dtype=bool)
    for ax, scale in zip(axes, found["scale"].values, strict=True):
        own = found.sel(scale=scale)
        values = np.where(below, own["correlation"], own["partial_correlation"])
        values = np.ma.masked_where(np.eye(len(names), dtype=bool) | (values == 0) & ~below, values)
        image = ax.imshow(values, SIGNED, vmin=-1, vmax=1)
        ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
        ax.set(title=scale[0].upper() + scale[1:], facecolor="0.8")
        ax.set_xticks(range(len(names)), names, rotation=90 * (len(names) > _COLUMNS))
        ax.set_yticks(range(len(names)), names)
        for row, column in np.argwhere(~values.mask) if len(names) <= _MOST_LABELLED else ():
            value = values[row, column]
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    label = "correlation (below) and partial (above)"
    axes[0].figure.colorbar(image, ax=list(axes), label=label, shrink=0.9)
    return list(axes)


def _panels(count: int, size: float) -> list[Axes]:
    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    figure = plt.figure(figsize=(size * columns + 1, (size + 0.4) * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
