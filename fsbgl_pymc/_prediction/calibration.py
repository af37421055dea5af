"""Downscaling with what fine training fields teach.

When the given places and the targets are all training places, the prediction can be rehearsed on
the training fields, where its errors are known. At each target a ridge regression of those errors
on the nearest given values corrects the mean, and the errors that it leaves on held-out blocks of
replicates rescale the sd. Held-out blocks also choose how strongly both are shrunk, up to wholly.

The rehearsal covers every training place, so that no result depends on which targets are asked for.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._algebra import Model
from .._data import Places
from .._maps.surface import match
from .._threads import side_by_side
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
_CHUNK_VALUES = 2**18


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

    by_site, mean, sd, errors = (np.ascontiguousarray(x.T) for x in (given, mean, sd, errors))

    def regress(every: int, ridges: Sequence[float]) -> tuple[Floats, Floats]:
        """At one target in `every`, in runs that fit the cache."""

        def some(rows: slice) -> tuple[Floats, Floats]:
            features = blank.features(by_site, mean[rows], rows)
            features /= sd[rows, None]
            return _ridge(features, errors[rows], ridges)

        step = every * max(1, _CHUNK_VALUES // (len(given) * (near.shape[1] + 1)))
        runs = [slice(start, start + step, every) for start in range(0, count, step)]
        weights, left = zip(*side_by_side(some, runs, 1e9), strict=True)
        return np.concatenate(weights, axis=1), np.concatenate(left, axis=1)

    every = count // _TUNING_TARGETS + 1
    tried = regress(every, _RIDGES)
    left = np.nanmean(tried[1] ** 2, axis=(1, 2))
    best = int(np.argmin(left))
    weights, held_out = np.zeros((count, near.shape[1] + 1)), errors
    if (gains := left[best] < np.nanmean(errors[::every] ** 2)) or by_place:
        if every == 1:
            (chosen, freer), (as_chosen, as_freer) = (x[[best, 0]] for x in tried)
        else:
            (chosen, freer), (as_chosen, as_freer) = regress(1, [_RIDGES[best], _RIDGES[0]])
        if gains:
            weights, held_out = chosen, as_chosen
        if by_place:
            odd = best_log_density(as_freer) - best_log_density(held_out) > ODD_GAIN
            weights[odd], held_out[odd] = freer[odd], as_freer[odd]

    # The anomalies had the variance of the model itself, before its inflation for the mean's error.
    factors = shrunk_variances(held_out**2 * component.inflation)[0]
    return replace(blank, weights=weights), np.sqrt(factors)


def best_log_density(errors: Floats) -> Floats:
    """Up to a constant, that of each row of errors at its own best variance. NaN is skipped."""
    squares = np.maximum(np.nansum(errors**2, axis=-1), 1e-300)
    return -(~np.isnan(errors)).sum(axis=-1) * np.log(squares) / 2


def replicate_blocks(count: int) -> list[np.ndarray]:
    return np.array_split(np.arange(count), _FOLDS)


def _ridge(x: Floats, errors: Floats, ridges: Sequence[float]) -> tuple[Floats, Floats]:
    """For each ridge: weights, (m, p), and the (m, N) errors that are left on held-out blocks.

    The features `x` are (m, p, N), and are overwritten. The ridge applies to them as standardised.
    """
    absent, count = np.isnan(errors), errors.shape[1]
    x.mT[absent], y = 0, np.where(absent, 0.0, errors)[..., None]
    blocks = [slice(block[0], block[-1] + 1) for block in replicate_blocks(count)]
    grams = np.array([x[..., block] @ x[..., block].mT for block in blocks])
    moments = np.array([x[..., block] @ y[:, block] for block in blocks])
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    sizes = np.sqrt(gram.diagonal(axis1=1, axis2=2)[..., None] / count)
    sizes[sizes == 0] = np.inf
    # The regression without each block, and last that on them all.
    grams = np.concatenate([gram - grams, gram[None]]) / sizes / sizes.mT
    moments = np.concatenate([moment - moments, moment[None]]) / sizes
    solved = [np.linalg.solve(grams + ridge * np.eye(x.shape[1]), moments) for ridge in ridges]
    weights = (np.concatenate(solved, axis=-1) / sizes).mT
    fitted = [own @ x[..., block] for own, block in zip(weights, blocks, strict=False)]
    return weights[-1].swapaxes(0, 1), errors - np.concatenate(fitted, axis=2).swapaxes(0, 1)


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
