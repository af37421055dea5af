"""Dynamics of a chosen form, from complete fields and the spatial model that was fitted to them."""

import numpy as np

from ..._algebra import Precision
from ..._algebra.series import VectorAutoregression
from ..._algebra.series.preconditioner import markov_field
from ..._model.process import Dynamics
from ..._model.process.dynamics import LeadingPatterns
from ..._types import Floats, Ints
from .regressions import Windows, leading_patterns, slopes_from, squares_from, stable
from .selection import Selected, sparse_slopes

_REWEIGHTINGS, _MOST_STEPS, _TOLERANCE = 10, 300, 1e-6


def estimate_dynamics(
    fields: Floats,
    windows: Windows,
    selected: Selected,
    phi: float,
    precision: Precision,
    large: Floats,
    used: Ints,
    units: Floats,
) -> Dynamics:
    """The (times, places) `fields` lie at the `used` training places. `large` is a root of the
    covariance of their large scale, and `selected` was chosen in these `units`."""
    form, patterns = selected.form, None
    if form.patterns:
        weights = leading_patterns(fields / units, form.patterns) / units[:, None]
        covariances, scores = _covariance_times(precision, large, weights), fields @ weights
        modelled = weights.T @ covariances
        slopes, errors = sparse_slopes(windows.lagged(scores), form, selected.own)
        process = stable(slopes, _shrunk_covariance(errors, modelled), len(windows))
        patterns = LeadingPatterns(used, weights, covariances, process)
        fields = fields - scores @ np.linalg.solve(modelled.T, covariances.T)
    if form.patterns == len(used):  # only new places have a rest
        return Dynamics(VectorAutoregression.first_order(phi), patterns)
    weighted = windows.products(fields, precision.of_rows(fields)).sum(axis=0)
    return Dynamics(
        _rest(np.array([selected.rest, weighted]), form.lags, phi, len(windows)), patterns
    )


def _rest(sums: Floats, order: int, phi: float, count: int) -> VectorAutoregression:
    """One law serves all the scales that the patterns leave.

    So it minimises the product of two sums of squared errors: the plain one, which its broad scales
    rule, and that under the spatial precision, which its finest scales rule. How far they fall
    below those of `phi` gives its variance.
    """
    before = now = squares_from(sums, np.array([phi]))
    for _ in range(_REWEIGHTINGS):
        slopes = slopes_from(np.tensordot(1 / now, sums, 1), order)
        now = squares_from(sums, slopes)
    variance = (1 - phi**2) * np.sqrt(np.prod(now / before))
    return stable(slopes[:, None], np.full((1, 1), variance), count)


def _shrunk_covariance(errors: Floats, modelled: Floats) -> Floats:
    """That of (N, r) errors, with the spatial model's correlations counting for r more of them."""
    count, size = errors.shape
    sums = errors.T @ errors
    sds = np.sqrt(sums.diagonal() / count / modelled.diagonal())
    return (sums + size * np.outer(sds, sds) * (modelled + modelled.T) / 2) / (count + size)


def _covariance_times(precision: Precision, large: Floats, b: Floats) -> Floats:
    """C b, which solves P x = b, by conjugate gradients. A like Markov field preconditions."""
    (field, point), scale = markov_field(precision), precision.terms.scale
    sds, located = np.ones((len(b), 1)) if scale is None else scale[:, None], point >= 0

    def like_covariance(x: Floats) -> Floats:
        found = large @ (large.T @ x)
        product = field.multiply((x * sds)[point] * located[:, None])[located]
        found[point[located]] += product * sds[point[located]]
        return found

    x, residual = np.zeros(b.shape), b.copy()
    direction = like_covariance(residual)
    size = first = np.einsum("nr,nr->r", residual, direction)
    for _ in range(_MOST_STEPS):
        product = precision(direction)
        step = size / (np.einsum("nr,nr->r", direction, product) + 1e-300)
        x, residual = x + step * direction, residual - step * product
        preconditioned = like_covariance(residual)
        last, size = size, np.einsum("nr,nr->r", residual, preconditioned)
        if (size <= _TOLERANCE**2 * first).all():
            break
        direction = preconditioned + size / (last + 1e-300) * direction
    return x
