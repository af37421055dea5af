"""Simple methods to set beside the package's, and their scores."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from .datasets import Split, bilinear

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


def analogue_scores(
    forecasts: np.ndarray, outcomes: np.ndarray, new: np.ndarray, truth: np.ndarray
) -> dict[str, float]:
    """Score point forecasts `new` as the distribution of the outcomes of like past forecasts.

    The past forecasts, which must be held-out ones, are cut into classes of equal size. A class's
    CRPS is E|X - y| - E|X - X'| / 2, over its outcomes X.
    """
    forecasts, outcomes, new, truth = map(np.ravel, (forecasts, outcomes, new, truth))
    count = round(len(forecasts) ** (1 / 3))
    edges = np.unique(np.quantile(forecasts, np.arange(1, count) / count, method="lower"))
    edges = edges[edges < forecasts.max()]
    past, present = np.searchsorted(edges, forecasts), np.searchsorted(edges, new)
    crps, squares, inside = np.empty((3, len(new)))
    for label in np.unique(present):
        rows, x = present == label, np.sort(outcomes[past == label])
        y, n, sums = truth[rows], len(x), np.append(0, np.cumsum(x))
        below = np.searchsorted(x, y)
        distance = (y * (2 * below - n) + sums[-1] - 2 * sums[below]) / n
        crps[rows] = distance - x @ (2 * np.arange(n) + 1 - n) / n**2
        low, high = np.quantile(x, [0.025, 0.975])
        squares[rows], inside[rows] = (y - x.mean()) ** 2, (low <= y) & (y <= high)
    return {
        "crps": float(crps.mean()),
        "rmse": float(np.sqrt(squares.mean())),
        "coverage": float(inside.mean()),
    }


def standardised(train: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Each (N, p) matrix by the means and sds of the columns of the first."""
    centre, spread = train.mean(axis=0), train.std(axis=0)
    return [(x - centre) / np.where(spread > 0, spread, 1) for x in (train, *others)]


def components(train: np.ndarray, new: np.ndarray, count: int) -> list[np.ndarray]:
    """The leading principal components of standardised columns, each with an sd of 1."""
    train, new = standardised(train, new)
    directions = np.linalg.svd(train, full_matrices=False)[2][:count].T
    return standardised(train @ directions, new @ directions)


def ridge(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress (N, m) `y` on (N, p) `x`: the means at the rows of `new`, and each target's sd.

    The penalty is the one that best predicts held-out blocks of consecutive rows, and the sd is
    that of the errors which it leaves on them.
    """
    penalty, squares = held_out_penalty(x, y)
    return next(ridge_path(x, y, new, np.array([penalty]))), np.sqrt(squares)


def held_out_penalty(x: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """The best ridge penalty on held-out blocks, and each target's mean squared error there."""
    penalties = _PENALTIES * len(x) * x.var(axis=0).mean()
    squares = np.zeros((len(penalties), y.shape[1]))
    for block in np.array_split(np.arange(len(x)), FOLDS):
        rest = np.delete(np.arange(len(x)), block)
        for k, predicted in enumerate(ridge_path(x[rest], y[rest], x[block], penalties)):
            squares[k] += ((y[block] - predicted) ** 2).sum(axis=0)
    best = squares.sum(axis=1).argmin()
    return float(penalties[best]), squares[best] / len(x)


def ridge_path(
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


def local_ridge_scores(data: Split) -> dict[str, float]:
    """Ridge regression of each scored cell on the 4 x 4 given cells around it.

    The fields are global anomalies, and every second row and column is given. It is shrunk towards
    bilinear interpolation. Held-out blocks choose one penalty, as a share of each cell's mean Gram
    diagonal, and give each cell's sd.
    """
    rows, columns = np.nonzero(np.isfinite(data.truth.values[0]))
    (_, height, width), steps = data.given.shape, np.arange(-1, 3)
    near_rows = (rows[:, None, None] // 2 + steps[:, None]).clip(0, height - 1)
    near_columns = (columns[:, None, None] // 2 + steps) % width

    def departures(fine: xr.DataArray, coarse: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
        """Less the interpolated value: (cells, fields, 16) neighbours; (cells, fields) cells."""
        base = bilinear(coarse, fine).values[:, rows, columns]
        near = coarse.values[:, near_rows, near_columns].reshape(*base.shape, -1)
        return (near - base[..., None]).swapaxes(0, 1), (fine.values[:, rows, columns] - base).T

    x, y = departures(data.train, data.train[:, ::2, ::2])
    new, truth = departures(data.truth, data.given)

    def predictions(train: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(cells, fields of `at`, penalties), from the training fields `train`."""
        own = x[:, train]
        values, vectors = np.linalg.eigh(own.mT @ own)
        penalties = values.mean(axis=1)[:, None, None] * _PENALTIES[::2]
        moments = vectors.mT @ own.mT @ y[:, train, None]
        return at @ vectors @ (moments / (values[..., None] + penalties))

    every = np.arange(len(data.train))
    squares = sum(
        ((y[:, block, None] - predictions(np.delete(every, block), x[:, block])) ** 2).sum(axis=1)
        for block in np.array_split(every, FOLDS)
    )
    sds = np.sqrt(squares / len(every))
    best = sds.mean(axis=0).argmin()
    return gaussian_scores(truth - predictions(every, new)[..., best], sds[:, [best]])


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
