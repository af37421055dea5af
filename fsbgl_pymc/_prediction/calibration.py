"""Downscaling with what fine training fields teach.

When the given places and the targets are all training places, the prediction can be rehearsed on
the training fields, where its errors are known. At each target a ridge regression of those errors
on the nearest given values corrects the mean, and the errors that it leaves on held-out blocks of
replicates rescale the sd. Held-out blocks also choose how strongly both are shrunk, up to wholly.
"""

from dataclasses import replace

import numpy as np

from .._maps.surface import match
from .._types import Floats
from .component import Correction
from .problem import KrigingSystem

FEWEST_TO_CALIBRATE = 10
_NEIGHBOURS = 16
_FOLDS = 5
_RIDGES = (3.0, 10.0, 30.0, 100.0, 300.0)
"""In replicates' worth of evidence that the kriging is right; likewise for its sd."""
_DOUBTS = (3.0, 10.0, 30.0, 100.0, np.inf)
_TUNING_TARGETS = 1500
_CHUNK_VALUES = 2**22


def calibrate(problem: KrigingSystem, points: Floats, residuals: Floats) -> KrigingSystem:
    """The problem with its corrections, from (N, n) training fields less their mean at `points`."""
    if len(residuals) < FEWEST_TO_CALIBRATE or len(problem.given) >= len(points):
        return problem
    geometry, middle = problem.geometry, problem.components[len(problem.components) // 2]
    sources, at = (match(geometry, points, own) for own in (problem.given, problem.targets))
    if sources.min() < 0:
        return problem
    enough = (~np.isnan(residuals)).sum(axis=0) >= FEWEST_TO_CALIBRATE
    chosen = np.flatnonzero((at >= 0) & enough[at] & ~np.isin(at, sources))
    if not len(chosen) or not enough[sources].any():
        return problem

    given, local = residuals[:, sources], middle.target.take(chosen)
    component = replace(middle, target=replace(local, sd_inflation=None))
    trial = replace(problem, targets=problem.targets[chosen], components=(component,))
    mean, latent = trial.krige(component, next(trial.conditioners(np.isnan(given))), given, True)
    sd = np.broadcast_to(np.sqrt(latent + component.target_noise()), mean.shape)
    errors = (residuals[:, at[chosen]] - mean) / sd
    usable = np.flatnonzero(enough[sources])
    near = usable[geometry.neighbours(problem.given[usable], trial.targets, _NEIGHBOURS)[1]]
    ratio = (
        np.broadcast_to(local.sd, len(chosen))[:, None]
        / np.broadcast_to(middle.given.sd, len(sources))[near]
    )
    blank = Correction(chosen, near, ratio, np.empty(0))

    def regress(rows: slice, ridge: float) -> tuple[Floats, Floats]:
        features = blank.features(given, mean[:, rows], rows) / sd[:, rows].T[..., None]
        return _ridge(features, errors[:, rows].T, ridge)

    some = slice(None, None, len(chosen) // _TUNING_TARGETS + 1)
    left = {ridge: np.nanmean(regress(some, ridge)[1] ** 2) for ridge in _RIDGES}
    ridge = min(left, key=left.__getitem__)
    weights, held_out = np.zeros((len(chosen), near.shape[1] + 1)), errors.T.copy()
    if left[ridge] < np.nanmean(errors[:, some] ** 2):
        step = max(1, _CHUNK_VALUES // (len(residuals) * weights.shape[1]))
        for rows in (slice(start, start + step) for start in range(0, len(chosen), step)):
            weights[rows], held_out[rows] = regress(rows, ridge)

    sd_inflation = (
        np.ones(len(problem.targets))
        if middle.target.sd_inflation is None
        else middle.target.sd_inflation.copy()
    )
    # The anomalies had the variance of the model itself, before its inflation for the mean's error.
    sd_inflation[chosen] = np.sqrt(_variance_factors(held_out**2 * middle.inflation))
    correction = replace(blank, weights=weights)
    components = [
        replace(c, target=replace(c.target, sd_inflation=sd_inflation), correction=correction)
        for c in problem.components
    ]
    return replace(problem, components=tuple(components))


def _blocks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), _FOLDS)


def _ridge(features: Floats, errors: Floats, ridge: float) -> tuple[Floats, Floats]:
    """Weights, (m, p), from (m, N, p) features, and the (m, N) errors left on held-out blocks."""
    features = np.where(np.isnan(errors)[..., None], 0.0, features)
    sizes = np.sqrt(np.mean(features**2, axis=1, keepdims=True))
    sizes[sizes == 0] = np.inf
    x, y = features / sizes, np.nan_to_num(errors)[..., None]
    gram, moment = x.mT @ x + ridge * np.eye(x.shape[2]), x.mT @ y
    left = errors.copy()
    for block in _blocks(errors.shape[1]):
        own = x[:, block]
        weights = np.linalg.solve(gram - own.mT @ own, moment - own.mT @ y[:, block])
        left[:, block] -= (own @ weights)[..., 0]
    return np.linalg.solve(gram, moment)[..., 0] / sizes[:, 0], left


def _variance_factors(squares: Floats) -> Floats:
    """Each target's mean of (m, N) squared errors, shrunk towards that of all the targets."""
    overall, seen, squares = np.nanmean(squares), ~np.isnan(squares), np.nan_to_num(squares)

    def shrunk(rows: np.ndarray, doubt: float) -> Floats:
        excess = (squares[:, rows] - overall * seen[:, rows]).sum(axis=1)
        return overall + excess / (seen[:, rows].sum(axis=1) + doubt)

    def loss(doubt: float) -> float:
        total = 0.0
        for block in _blocks(len(everything)):
            factor = shrunk(np.delete(everything, block), doubt)[:, None]
            total += np.sum(seen[:, block] * np.log(factor) + squares[:, block] / factor)
        return total

    everything = np.arange(squares.shape[1])
    return shrunk(everything, min(_DOUBTS, key=loss))
