"""Downscaling with what fine training fields teach.

When the given places and the targets are all training places, the prediction can be rehearsed on
the training fields, where its errors are known. At each target a ridge regression of those errors
on the nearest given values corrects the mean, and the errors that it leaves on held-out blocks of
replicates rescale the sd. Held-out blocks also choose how strongly both are shrunk, up to wholly.

The rehearsal covers every training place, so that no result depends on which targets are asked for.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._algebra import Model
from .._data import Places
from .._maps.surface import match
from .._types import Floats
from .correction import Correction
from .system import KrigingSystem

FEWEST_TO_CALIBRATE = 10
_NEIGHBOURS = 16
_FOLDS = 5
_RIDGES = (3.0, 10.0, 30.0, 100.0, 300.0)
"""In replicates' worth of evidence that the kriging is right; likewise for its sd."""
_DOUBTS = (3.0, 10.0, 30.0, 100.0, np.inf)
ODD_GAIN = 12.0
"""In held-out log density: what it takes for one place to be shrunk less than the others."""
_TUNING_TARGETS = 1500
_CHUNK_VALUES = 2**22


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a rehearsal found, by training place."""

    points: Floats
    correction: Correction
    sd_inflation: Floats
    """At the places `correction.index`."""

    def apply(self, system: KrigingSystem) -> KrigingSystem:
        """The system with its targets corrected, as far as they are places of the rehearsal."""
        learned, rows = self.correction, np.full(len(self.points) + 1, -1)
        rows[learned.index] = np.arange(len(learned.index))
        rows = rows[match(system.sites.geometry, self.points, system.targets)]
        index = np.flatnonzero(rows >= 0)
        rows, inflation = rows[index], system.middle.sd_inflation * np.ones(len(system.targets))
        inflation[index] = self.sd_inflation[rows]
        components = tuple(
            replace(c, target=replace(c.target, sd_inflation=inflation)) for c in system.components
        )
        own = Correction(index, learned.near[rows], learned.ratio[rows], learned.weights[rows])
        return replace(system, components=components, correction=own)


class Pooling:
    """Averages another system's means with a corrected system's, where that has a correction.

    The correction and a learned covariance err in different ways, and on held-out replicates
    their average beats both.
    """

    def __init__(self, corrected: KrigingSystem) -> None:
        assert isinstance(corrected.correction, Correction)
        self._system = replace(corrected, components=(corrected.middle,))
        self._correction = corrected.correction

    def apply(self, given: Floats, kriged: Floats) -> None:
        system, index = self._system, self._correction.index
        if len(index):
            (conditioner,) = system.conditioners(np.isnan(given))
            other = system.krige(system.middle, conditioner, given, False).mean
            self._correction.apply(given, other)
            kriged[:, index] = (kriged[:, index] + other[:, index]) / 2


def calibrate(
    system: KrigingSystem, model: Model, training: Places, residuals: Floats, by_place: bool
) -> Calibration | None:
    """From the middle model and (N, n) training fields less their mean, if they can rehearse it.

    With `by_place`, a place that gains clearly by it takes the weakest penalty, even if alone.
    """
    geometry, points = training.geometry, training.points
    if len(residuals) < FEWEST_TO_CALIBRATE or not 0 < len(system.sites) < len(points):
        return None
    sources = match(geometry, points, system.sites.points)
    enough = (~np.isnan(residuals)).sum(axis=0) >= FEWEST_TO_CALIBRATE
    hidden = np.setdiff1d(np.flatnonzero(enough), sources)
    if sources.min() < 0 or not enough[sources].any() or not len(hidden):
        return None
    local = replace(model.at(training, observed=False).take(hidden), sd_inflation=None)
    component = replace(system.middle, target=local)
    trial = replace(system, targets=points[hidden], components=(component,))
    given, truth = residuals[:, sources], residuals[:, hidden]
    correction, sd_inflation = _rehearse(trial, given, truth, by_place)
    return Calibration(points, replace(correction, index=hidden), sd_inflation)


def _rehearse(
    trial: KrigingSystem, given: Floats, truth: Floats, by_place: bool
) -> tuple[Correction, Floats]:
    """The correction and the factor on the sd at each target, from (N, n) and (N, m) fields."""
    component, count, sites = trial.middle, len(trial.targets), trial.sites
    kriged = trial.krige(component, next(trial.conditioners(np.isnan(given))), given, True)
    mean, variance = kriged.mean, kriged.volatility * (kriged.latent + component.target_noise())
    sd = np.broadcast_to(np.sqrt(variance), mean.shape)
    errors = (truth - mean) / sd
    usable = np.flatnonzero((~np.isnan(given)).sum(axis=0) >= FEWEST_TO_CALIBRATE)
    near = usable[sites.geometry.neighbours(sites.points[usable], trial.targets, _NEIGHBOURS)[1]]
    own_sd = np.broadcast_to(component.target.sd, count)[:, None]
    ratio = own_sd / np.broadcast_to(component.given.sd, len(sites))[near]
    blank = Correction(np.arange(count), near, ratio, np.empty(0))

    def regress(rows: slice, ridge: float) -> tuple[Floats, Floats]:
        features = blank.features(given, mean[:, rows], rows) / sd[:, rows].T[..., None]
        return _ridge(features, errors[:, rows].T, ridge)

    some = slice(None, None, count // _TUNING_TARGETS + 1)
    left = {ridge: np.nanmean(regress(some, ridge)[1] ** 2) for ridge in _RIDGES}
    ridge = min(left, key=left.__getitem__)
    weights, held_out = np.zeros((count, near.shape[1] + 1)), errors.T.copy()
    step = max(1, _CHUNK_VALUES // (len(given) * weights.shape[1]))
    for rows in (slice(start, start + step) for start in range(0, count, step)):
        if left[ridge] < np.nanmean(errors[:, some] ** 2):
            weights[rows], held_out[rows] = regress(rows, ridge)
        if by_place:
            freer, its_errors = regress(rows, _RIDGES[0])
            odd = best_log_density(its_errors) - best_log_density(held_out[rows]) > ODD_GAIN
            weights[rows][odd], held_out[rows][odd] = freer[odd], its_errors[odd]

    # The anomalies had the variance of the model itself, before its inflation for the mean's error.
    factors = shrunk_variances(held_out**2 * component.inflation)[0]
    return replace(blank, weights=weights), np.sqrt(factors)


def best_log_density(errors: Floats) -> Floats:
    """Up to a constant, that of each row of errors at its own best variance. NaN is skipped."""
    squares = np.maximum(np.nansum(errors**2, axis=-1), 1e-300)
    return -(~np.isnan(errors)).sum(axis=-1) * np.log(squares) / 2


def replicate_blocks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), _FOLDS)


def _ridge(features: Floats, errors: Floats, ridge: float) -> tuple[Floats, Floats]:
    """Weights, (m, p), from (m, N, p) features, and the (m, N) errors left on held-out blocks."""
    features = np.where(np.isnan(errors)[..., None], 0.0, features)
    sizes = np.sqrt(np.mean(features**2, axis=1, keepdims=True))
    sizes[sizes == 0] = np.inf
    x, y = features / sizes, np.nan_to_num(errors)[..., None]
    gram, moment = x.mT @ x + ridge * np.eye(x.shape[2]), x.mT @ y
    left = errors.copy()
    for block in replicate_blocks(errors.shape[1]):
        own = x[:, block]
        weights = np.linalg.solve(gram - own.mT @ own, moment - own.mT @ y[:, block])
        left[:, block] -= (own @ weights)[..., 0]
    return np.linalg.solve(gram, moment)[..., 0] / sizes[:, 0], left


def shrunk_variances(squares: Floats) -> tuple[Floats, Floats]:
    """Each row's mean of (m, N) squared errors, shrunk towards that of all the rows.

    The second result, (m, N), has that mean as it would be without each value's block.
    """
    overall, seen, squares = np.nanmean(squares), ~np.isnan(squares), np.nan_to_num(squares)
    excess = squares - overall * seen

    def held_out(doubt: float) -> Floats:
        factors = np.empty(squares.shape)
        for block in replicate_blocks(squares.shape[1]):
            total, count = (x.sum(axis=1) - x[:, block].sum(axis=1) for x in (excess, seen))
            factors[:, block] = (overall + total / (count + doubt))[:, None]
        return factors

    def loss(doubt: float) -> float:
        factors = held_out(doubt)
        return float(np.sum(seen * np.log(factors) + squares / factors))

    doubt = min(_DOUBTS, key=loss)
    return overall + excess.sum(axis=1) / (seen.sum(axis=1) + doubt), held_out(doubt)
