"""Curves and histograms: the small-scale covariance, the choice of penalty, and calibration."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from numpy.typing import ArrayLike

from .._fitting import Fit
from .._pymc.covariances import evaluate
from .._pymc.posterior import spaced
from ._checks import latent_unit, record_of
from ._frames import chart, with_unit

_CURVES = 400  # posterior draws behind the band


def covariance(fit: Fit, ax: Axes | None = None, *, level: float = 0.95, **options: Any) -> Axes:
    """Draw the small-scale covariance against distance, with its posterior band.

    The curve is the posterior median at each distance, and a dot at distance 0 adds the nugget.
    Both are for places where `fit.scale` is 1. A fit by method="map" has no band.

    Parameters
    ----------
    fit : Fit
        What `fit` or `load` returned.
    ax : Axes, optional
        By default, new ones.
    level : float
        The probability within the band, at each distance.
    **options
        For Matplotlib's `plot`, such as `color`, or a `label` to tell fits apart on one axes.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), basis=None, scale=None, method="map", progressbar=False)
    >>> fs.plots.covariance(fit).get_xlabel()
    'distance (degrees)'
    >>> plt.close()
    """
    record = record_of(fit)
    if (cov := record.cov) is None:
        raise ValueError("This fit has only a nugget, and no small-scale covariance to draw.")
    if not 0 < level < 1:
        raise ValueError(f"`level` is a probability between 0 and 1, not {level!r}.")
    geometry, draws = record.fields.places.geometry, fit._draws
    rows = spaced(len(draws["nugget"]), _CURVES)
    chosen = [{name: float(values[row]) for name, values in draws.items()} for row in rows]
    # The taper may end far beyond the places, and a Matern never ends.
    supports = [term.support or np.inf for term in cov.with_parameters(fit.parameters).terms]
    farthest = min(1.1 * float(max(supports)), geometry.extent(record.fields.places.points))
    distances = farthest * np.linspace(0, 1, 200) ** 2
    curves = evaluate(cov, chosen, distances, geometry)
    low, median, high = np.quantile(curves, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)

    ax = chart(ax)
    names = [
        "posterior median" if len(rows) > 1 else "estimate",
        f"{100 * level:g}% band",
        "with the nugget",
    ]
    if "label" in options:
        names = [options.pop("label"), "", ""]
    (line,) = ax.plot(distances, median, label=names[0], **options)
    colour = line.get_color()
    if len(rows) > 1:
        ax.fill_between(distances, low, high, color=colour, alpha=0.25, lw=0, label=names[1])
    sill = np.median(curves[:, 0] + draws["nugget"][rows])
    ax.plot(0, sill, "o", color=colour, label=names[2])
    ax.set_xlabel(with_unit("distance", geometry.unit))
    ax.set_ylabel(with_unit("covariance", _squared(latent_unit(record))))
    ax.legend(frameon=False)
    return ax


def penalty_path(fit: Fit, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the held-out score, or the cAIC, of each penalty tried, with its number of edges.

    The score is the gain in log density per replicate over Q = alpha I. It is that of the plain
    lasso, whose graph the fit may have refined further.

    Parameters
    ----------
    fit : Fit
        What `fit` or `load` returned.
    ax : Axes, optional
        By default, new ones.
    **options
        For Matplotlib's `plot`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), basis=fs.Cosine(2), method="map", progressbar=False)
    >>> fs.plots.penalty_path(fit).get_xlabel()
    'penalty'
    >>> plt.close()
    """
    if not (path := record_of(fit).path):
        raise ValueError(
            "This fit tried no penalties. That takes a graph, five or more replicates and "
            "penalty='cv', or else penalty='caic'."
        )
    penalties, values = path["penalty"], path["caic" if "caic" in path else "score"]
    ax = chart(ax)
    options.setdefault("marker", "o")
    ax.plot(penalties, values, **options)
    ax.axvline(float(np.mean(fit.penalty or 0)), color="0.4", linestyle="--", label="chosen")
    ax.set(xscale="log", xlabel="penalty")
    ax.set_ylabel("conditional AIC" if "caic" in path else "held-out gain\n(nats per replicate)")
    ax.xaxis.set_major_locator(
        LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(penalties)) < 2 else (1,))
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    top, step = ax.secondary_xaxis("top"), len(penalties) // 9 + 1
    top.set_xticks(penalties[::step], [f"{count:,.0f}" for count in path["edges"][::step]])
    top.set_xlabel("edges")
    top.minorticks_off()
    ax.legend(frameon=False)
    return ax


def pit(values: ArrayLike, ax: Axes | None = None, *, bins: int = 20, **options: Any) -> Axes:
    """Draw a histogram of what `Fit.pit` returns, which is flat for calibrated predictions.

    A U means that the predictions are too sure, a hump that they are too wide, and a slope that
    they are biased.

    Parameters
    ----------
    values : array
        Of any shape. NaN is skipped.
    ax : Axes, optional
        By default, new ones.
    bins : int
        How many, between 0 and 1.
    **options
        For Matplotlib's `hist`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> len(pit([0.1, 0.4, 0.5, 0.9], bins=5).patches)
    5
    >>> plt.close()
    """
    array = np.asarray(values, dtype=float).ravel()
    array = array[~np.isnan(array)]
    if not len(array) or array.min() < 0 or array.max() > 1:
        raise ValueError("A PIT histogram needs probabilities, as from fit.pit(truth, given).")
    ax = chart(ax)
    options.setdefault("edgecolor", "white")
    ax.hist(array, bins, range=(0, 1), density=True, **options)
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    ax.set(xlim=(0, 1), xlabel="predicted probability below the truth (PIT)", ylabel="density")
    return ax


def reliability(
    result: xr.Dataset,
    truth: xr.DataArray,
    ax: Axes | None = None,
    *,
    bins: int = 10,
    **options: Any,
) -> Axes:
    """Draw how often each threshold was exceeded, against the predicted probability of that.

    Reliable probabilities lie on the diagonal. A dot's area grows with its number of cases.

    Parameters
    ----------
    result : xarray.Dataset
        What `predict` returns with `exceed=`. There is a curve for each threshold.
    truth : xarray.DataArray
        The true values of the same fields at the same places, in the same units. NaN is skipped.
    ax : Axes, optional
        By default, new ones.
    bins : int
        How many, between 0 and 1.
    **options
        For Matplotlib's `plot`.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fields = fs.example_fields()
    >>> fit = fs.fit(fields[2:], basis=None, scale=None, method="map", progressbar=False)
    >>> truth = fields[:2, 1::2, 1::2]
    >>> result = fit.predict(truth, given=fields[:2, ::2, ::2], exceed=283)
    >>> fs.plots.reliability(result, truth).get_legend().texts[0].get_text()
    'over 283 K'
    >>> plt.close()
    """
    if not isinstance(result, xr.Dataset) or "exceedance" not in result:
        raise TypeError("Pass the Dataset that `predict` returns with exceed=, such as exceed=0.")
    chances = result["exceedance"]
    if "threshold" not in chances.dims:
        chances = chances.expand_dims("threshold")
    chances, truth = xr.align(chances, truth, join="inner")
    if set(truth.dims) != set(chances.dims) - {"threshold"} or not truth.count():
        raise ValueError(
            f"`truth` must have values for the fields and places of `result`, along "
            f"{result['mean'].dims}. Predict at `truth` itself."
        )
    ax, unit = chart(ax, height=4.0), truth.attrs.get("units") or ""
    ax.plot([0, 1], [0, 1], color="black", linestyle="--", linewidth=1)
    for chance in chances.transpose("threshold", *truth.dims):
        threshold, known = float(chance["threshold"]), ~np.isnan(chance.values + truth.values)
        said, happened = chance.values[known], truth.values[known] > threshold
        counts, *totals = (
            np.histogram(said.clip(0, 1), bins, (0, 1), weights=x)[0]
            for x in (None, said, 1.0 * happened)
        )
        x, y = (total[counts > 0] / counts[counts > 0] for total in totals)
        style: dict[str, Any] = {"label": f"over {threshold:g} {unit}".strip()} | options
        (line,) = ax.plot(x, y, **style)
        areas = 8 + 150 * np.sqrt(counts[counts > 0] / len(said))
        ax.scatter(x, y, areas, color=line.get_color(), clip_on=False, zorder=3)
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="predicted probability", ylabel="observed frequency")
    ax.set_aspect("equal")
    ax.legend(frameon=False)
    return ax


def _squared(unit: str | None) -> str | None:
    if unit in (None, "", "1"):
        return None
    return f"{unit}²" if str(unit).lstrip("°").isalpha() else f"[{unit}]²"
