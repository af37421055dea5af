"""Where the training data disagree with their neighbours."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from .._data.naming import name_field, name_place
from .._fitting import Fit
from .._fitting.concerns import marginal
from .._fitting.concerns.suspects import search
from .._mean.estimates import anomalies
from ._checks import latent_unit, record_of
from ._frames import position, with_unit
from ._maps import field

_MOST_NAMED = 8
_RING = "tab:blue"


def suspects(fit: Fit, ax: Axes | None = None, **options: Any) -> Axes:
    """Map each place's leave-one-out error, and ring the suspect places and values.

    The colours are the root mean square of `fit.residuals()["error"]`. The search is that of the
    fit's warnings. The first eight suspects are named, a single value with its field.

    Parameters
    ----------
    fit : Fit
        What `fit` or `load` returned.
    ax : Axes, optional
        By default, new ones.
    **options
        For `field`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), basis=None, scale=None, method="map", progressbar=False)
    >>> fs.plots.suspects(fit).get_title()
    'No suspect places or values'
    >>> plt.close()
    """
    record, residuals = record_of(fit), fit._of_sample().residuals()
    fields, places = record.fields, record.fields.places
    errors, sds = (
        places.gather(residuals[name].transpose(*fields.replicates.dims, *places.dims)).reshape(
            fields.values.shape
        )
        for name in ("error", "sd")
    )
    about_mean = anomalies(record.mean, fields)[0]
    gaussian = not any(marginal.warnings(fields, about_mean, errors))
    found = search(fields, about_mean, errors, sds, gaussian)
    names = {odd.point: name_place(places, odd.point).split(" (")[0] for odd in found.places}
    for odd in found.values:
        where = name_place(places, odd.point).split(" (")[0]
        names.setdefault(odd.point, f"{where}\n{name_field(fields.replicates, odd.row)}")

    counts = (~np.isnan(errors)).sum(axis=0)
    spread = np.sqrt(np.nansum(errors**2, axis=0) / np.where(counts, counts, np.nan))
    style: dict[str, Any] = {
        "kind": "sd",
        "label": with_unit("RMS leave-one-out error", latent_unit(record)),
        "title": _title(len(found.places), len(found.values)),
    }
    ax = field(places.wrap(spread), ax, **style | options)
    x, y = position(ax, places, places.points[list(names)])
    ax.plot(x, y, "o", markersize=14, fillstyle="none", markeredgewidth=1.5, color=_RING)
    middle, halo = np.mean(ax.get_xlim()), [withStroke(linewidth=3, foreground="white")]
    for name, across, up in zip(list(names.values())[:_MOST_NAMED], x, y, strict=False):
        side = -1 if across > middle else 1
        ax.annotate(
            name,
            (across, up),
            (11 * side, 0),
            textcoords="offset points",
            ha="left" if side > 0 else "right",
            va="center",
            size="small",
            path_effects=halo,
        )
    return ax


def _title(places: int, values: int) -> str:
    counts = {"place": places, "value": values}
    parts = [f"{n:,} suspect {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n]
    return " and ".join(parts) or "No suspect places or values"
