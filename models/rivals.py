"""Simple methods to set beside the package's, and their scores."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from .datasets import Split

FOLDS = 5
_PENALTIES = 10.0 ** np.arange(-6, 2.1, 0.25)
"""As shares of a predictor's mean sum of squares."""


def gaussian_scores(errors: np.ndarray, sd: ArrayLike) -> dict[str, float]:
    """The scores of Gaussian predictions with these errors, of which NaN ones are left out."""
    scored = np.isfinite(errors)
    errors, sd = errors[scored], np.broadcast_to(sd, errors.shape)[scored]
    z = errors / sd
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
    return {
        "crps": float(crps.mean()),
        "median_crps": float(np.median(crps)),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "coverage": float(np.mean(np.abs(z) <= stats.norm.ppf(0.975))),
    }


def ridge(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress (N, m) `y` on (N, p) `x`: the means at the rows of `new`, and each target's sd.

    The penalty is the one that best predicts held-out blocks of consecutive rows, and the sd is
    that of the errors which it leaves on them.
    """
    penalties = _PENALTIES * len(x) * x.var(axis=0).mean()
    squares = np.zeros((len(penalties), y.shape[1]))
    for block in np.array_split(np.arange(len(x)), FOLDS):
        rest = np.delete(np.arange(len(x)), block)
        for k, predicted in enumerate(_ridge_path(x[rest], y[rest], x[block], penalties)):
            squares[k] += ((y[block] - predicted) ** 2).sum(axis=0)
    best = squares.sum(axis=1).argmin()
    return next(_ridge_path(x, y, new, penalties[[best]])), np.sqrt(squares[best] / len(x))


def _ridge_path(
    x: np.ndarray, y: np.ndarray, new: np.ndarray, penalties: np.ndarray
) -> Iterator[np.ndarray]:
    """Predictions for each penalty. With centred x = U S V', the slopes are V S/(S^2 + p) U' y."""
    centre, level = x.mean(axis=0), y.mean(axis=0)
    u, s, vt = np.linalg.svd(x - centre, full_matrices=False)
    rotated, projected = (new - centre) @ vt.T, u.T @ (y - level)
    return (level + (rotated * s / (s**2 + penalty)) @ projected for penalty in penalties)


def ridge_scores(data: Split) -> dict[str, float]:
    """Ridge regression of each scored place on all the given values."""
    assert data.train_given is not None
    (x, new), (y, truth) = _columns(data.train_given, data.given), _columns(data.train, data.truth)
    mean, sd = ridge(x, y, new)
    return gaussian_scores(truth - mean, sd)


def kriging_scores(data: Split, covariance: np.ndarray, mean: ArrayLike = 0) -> dict[str, float]:
    """Dense kriging with a known covariance and mean, for `given` and `truth` on one grid."""
    given, truth = ((x.values - mean).reshape(len(x), -1) for x in (data.given, data.truth))
    shown, hidden = np.isfinite(given[0]), np.isfinite(truth[0])
    cross = covariance[np.ix_(shown, hidden)]
    weights = np.linalg.solve(covariance[np.ix_(shown, shown)], cross)
    variance = covariance.diagonal()[hidden] - (weights * cross).sum(axis=0)
    return gaussian_scores(truth[:, hidden] - given[:, shown] @ weights, np.sqrt(variance))


def _columns(train: xr.DataArray, test: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Both as (fields, places), at the places where `test` has values."""
    first, second = (x.values.reshape(len(x), -1).astype(float) for x in (train, test))
    kept = np.isfinite(second).any(axis=0)
    return first[:, kept], second[:, kept]
