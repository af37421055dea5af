"""The fitted sd and correlation, at the posterior median, beside those of the training fields."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import Fit
from .._fitting.models import median_process
from .._fitting.record import FitResult, LocalCovariance
from .._mean.estimates import anomalies
from .._small_scale.markov.unobserved import Unobserved
from .._types import Floats
from ._checks import latent_unit, record_of
from ._frames import Panels, mark, panels, with_unit
from ._maps import SIGNED, colours, field


def sd(fit: Fit, ax: Panels | None = None, **options: object) -> np.ndarray:
    """Map the fitted sd, nugget included, beside the training fields' sd about the fit's mean.

    The fitted sd is that of the learned local covariance, if the fit has one.

    Parameters
    ----------
    fit : Fit
        What `fit` or `load` returned.
    ax : pair of Axes, optional
        By default, new ones.
    **options
        For `field`, in both maps. They share their colours.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), basis=None, scale=None, method="map", progressbar=False)
    >>> [ax.get_title() for ax in fs.plots.sd(fit)]
    ['Fitted', 'Empirical']
    >>> plt.close()
    """
    record = record_of(fit)
    residuals = _residuals(record)
    counts = (~np.isnan(residuals)).sum(axis=0)
    empirical = np.sqrt(np.nansum(residuals**2, axis=0) / np.where(counts, counts, np.nan))
    model, places = median_process(record), record.fields.places
    if record.local is None:
        variance = model.variance(places)
    else:
        variance = model.maps(places, True).sd ** 2 * _learned_variance(record.local)
    fitted = np.where(counts, np.sqrt(variance), np.nan)
    style = colours(np.append(fitted, empirical), "sd")
    style["label"] = with_unit("sd", latent_unit(record))
    return _side_by_side(record, fitted, empirical, ax, style, options)


def correlation(
    fit: Fit, point: ArrayLike, ax: Panels | None = None, **options: object
) -> np.ndarray:
    """Map the fitted and the empirical correlation with one place, which a cross marks.

    The fitted one is that of the learned local covariance, if the fit has one. With gaps, each
    empirical correlation is over the replicates that have both places.

    Parameters
    ----------
    fit : Fit
        What `fit` or `load` returned.
    point : (lon, lat) or (x, y)
        The nearest training place that has data is taken.
    ax : pair of Axes, optional
        By default, new ones.
    **options
        For `field`, in both maps.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), basis=None, scale=None, method="map", progressbar=False)
    >>> len(fs.plots.correlation(fit, point=(9, 49)))
    2
    >>> plt.close()
    """
    record = record_of(fit)
    places, residuals = record.fields.places, _residuals(record)
    seen = ~np.isnan(residuals).all(axis=0)
    distances = places.geometry.distances(places.points, _as_point(record, point))[:, 0]
    centre = int(np.argmin(np.where(seen, distances, np.inf)))

    if (local := record.local) is None:
        model = median_process(record)
        variance, covariance = model.variance(places), model.covariance(places, centre)
    else:
        variance, covariance = _learned_variance(local), _learned_covariance(local, centre)
    fitted = np.where(seen, covariance / np.sqrt(variance * variance[centre]), np.nan)
    fitted[centre] = 1
    both = ~np.isnan(residuals + residuals[:, [centre]])
    here, there = (np.where(both, x, 0) for x in (residuals[:, [centre]], residuals))
    spread = np.sqrt((here**2).sum(axis=0) * (there**2).sum(axis=0))
    spread[(spread == 0) | (both.sum(axis=0) < 2)] = np.nan
    empirical = (here * there).sum(axis=0) / spread

    style: dict[str, object] = {"cmap": SIGNED, "vmin": -1, "vmax": 1, "label": "correlation"}
    ax = _side_by_side(record, fitted, empirical.clip(-1, 1), ax, style, options)
    for panel in ax:
        mark(panel, places, places.points[centre])
    return ax


def _learned_variance(local: LocalCovariance) -> Floats:
    """At each training place, where the scale is 1: the variance given no place at all."""
    graph = local.graph
    everywhere = Unobserved(graph, np.arange(len(graph)), graph.neighbours[:0])
    return everywhere.given(graph.regressions()).variances()[graph.row]


def _learned_covariance(local: LocalCovariance, centre: int) -> Floats:
    unit = np.zeros((len(local.graph), 1))
    unit[local.graph.row[centre]] = 1
    return local.graph.regressions().multiply(unit)[local.graph.row, 0]


def _side_by_side(
    record: FitResult,
    fitted: Floats,
    empirical: Floats,
    ax: Panels | None,
    style: dict[str, object],
    options: dict[str, object],
) -> np.ndarray:
    places = record.fields.places
    ax = panels(ax, places, 2)
    merged: dict[str, Any] = style | options
    for panel, values, title in zip(ax, (fitted, empirical), ("Fitted", "Empirical"), strict=True):
        panel.set_title(title)
        field(places.wrap(values), panel, **merged)
    return ax


def _residuals(record: FitResult) -> Floats:
    if len(record.fields.values) < 2:
        raise ValueError("An empirical sd or correlation needs two or more replicates, not one.")
    return anomalies(record.mean, record.fields)[0]


def _as_point(record: FitResult, point: ArrayLike) -> Floats:
    array, sphere = np.asarray(point, dtype=float), record.fields.places.geometry.sphere
    if array.shape != (2,) or not np.isfinite(array).all() or (sphere and abs(array[1]) > 90):
        wanted = "(lon, lat), with lat in -90..90" if sphere else "(x, y)"
        raise ValueError(f"`point` must be {wanted}, not {point!r}.")
    return array[None]
