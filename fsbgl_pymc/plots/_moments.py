"""The fitted sd and correlation, beside those of the training fields.

The fitted covariance is Psi Q^-1 Psi' + S (K + nugget I) S + E at the posterior median, where E
holds any known measurement errors. Only its diagonal and one column are ever formed.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from .._fitting import Fit
from .._fitting.record import FitResult
from .._maps.means import anomalies
from .._pymc.covariances import evaluate
from .._types import Floats
from ._checks import record_of
from ._frames import mark, panels, with_unit
from ._maps import SIGNED, colours, field

_CHUNK = 4096  # places at which the basis is held at once


def sd(fit: Fit, ax: Any = None, **options: Any) -> np.ndarray:
    """Map the fitted sd, nugget included, beside the training fields' sd about the fit's mean.

    Parameters
    ----------
    ax : pair of Axes, optional
    **options
        For `field`, in both maps. They share their colours.
    """
    record = record_of(fit)
    residuals = _residuals(record)
    counts = (~np.isnan(residuals)).sum(axis=0)
    empirical = np.sqrt(np.nansum(residuals**2, axis=0) / np.where(counts, counts, np.nan))
    fitted = np.where(counts, np.sqrt(_variance(fit)), np.nan)
    style = colours(np.append(fitted, empirical), "sd")
    style["label"] = with_unit("sd", record.fields.attrs.get("units"))
    return _side_by_side(record, fitted, empirical, ax, style, options)


def correlation(fit: Fit, point: ArrayLike, ax: Any = None, **options: Any) -> np.ndarray:
    """Map the fitted and the empirical correlation with one place, which a cross marks.

    With gaps, each empirical correlation is over the replicates that have both places.

    Parameters
    ----------
    point : (lon, lat) or (x, y)
        The nearest training place that has data is taken.
    ax : pair of Axes, optional
    **options
        For `field`, in both maps.
    """
    record = record_of(fit)
    places, residuals = record.fields.places, _residuals(record)
    seen = ~np.isnan(residuals).all(axis=0)
    distances = places.geometry.distances(places.points, _as_point(record, point))[:, 0]
    centre = int(np.argmin(np.where(seen, distances, np.inf)))

    variance = _variance(fit)
    fitted = np.where(seen, _column(fit, centre) / np.sqrt(variance * variance[centre]), np.nan)
    fitted[centre] = 1
    both = ~np.isnan(residuals + residuals[:, [centre]])
    here, there = (np.where(both, x, 0) for x in (residuals[:, [centre]], residuals))
    spread = np.sqrt((here**2).sum(axis=0) * (there**2).sum(axis=0))
    spread[(spread == 0) | (both.sum(axis=0) < 2)] = np.nan
    empirical = (here * there).sum(axis=0) / spread

    style = {"cmap": SIGNED, "vmin": -1, "vmax": 1, "label": "correlation"}
    ax = _side_by_side(record, fitted, empirical.clip(-1, 1), ax, style, options)
    for panel in ax:
        mark(panel, places, places.points[centre])
    return ax


def _side_by_side(
    record: FitResult,
    fitted: Floats,
    empirical: Floats,
    ax: Any,
    style: dict[str, Any],
    options: dict[str, Any],
) -> np.ndarray:
    places = record.fields.places
    ax = panels(ax, places, 2)
    for panel, values, title in zip(ax, (fitted, empirical), ("Fitted", "Empirical"), strict=True):
        panel.set_title(title)
        field(places.wrap(values), panel, **style | options)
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


def _variance(fit: Fit) -> Floats:
    record, places = fit._record, fit._record.fields.places
    variance = _scale(record) ** 2 * (_kernel(fit, np.zeros(1)) + fit.parameters["nugget"])
    if record.errors is not None:
        variance += record.errors(places) ** 2
    if record.basis is not None:
        root = _coefficient_root(record)
        for start in range(0, len(places), _CHUNK):
            rows = slice(start, start + _CHUNK)
            variance[rows] += ((record.basis.reduced(places.points[rows]) @ root) ** 2).sum(axis=1)
    return variance


def _column(fit: Fit, centre: int) -> Floats:
    """The covariance of each place with one of them, without the noise."""
    record, places = fit._record, fit._record.fields.places
    point, scale = places.points[[centre]], _scale(record)
    distances = places.geometry.distances(places.points, point)[:, 0]
    column = scale * scale[centre] * _kernel(fit, distances)
    if record.basis is not None:
        root = _coefficient_root(record)
        weights = root @ (record.basis.reduced(point) @ root)[0]
        for start in range(0, len(places), _CHUNK):
            rows = slice(start, start + _CHUNK)
            column[rows] += record.basis.reduced(places.points[rows]) @ weights
    return column


def _coefficient_root(record: FitResult) -> Floats:
    """R such that R R' is the covariance of the coefficients of the reduced basis."""
    assert record.basis is not None
    mixing = np.eye(record.basis.size) if record.basis.mixing is None else record.basis.mixing
    return solve_triangular(np.linalg.cholesky(record.precision), mixing.T, lower=True).T


def _scale(record: FitResult) -> Floats:
    places = record.fields.places
    scale = None if record.scale is None else record.scale(places)
    return np.ones(len(places)) * (1.0 if scale is None else scale)


def _kernel(fit: Fit, distances: Floats) -> Floats:
    record = fit._record
    if record.cov is None:
        return np.zeros_like(distances)
    return evaluate(record.cov, [fit.parameters], distances, record.fields.places.geometry)[0]
