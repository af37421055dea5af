"""Each place's regression on its neighbours, from the parametric model and the replicates.

The model whitens a place's neighbours, nearest first, and gives the place's own residual. That
residual is regressed on them by Bayesian ridge regression, so the model is the prior mean. The
prior counts for nu replicates, and more for a farther neighbour, which the near ones screen.
Several values of nu are averaged at each place, by how they predict held-out blocks of replicates.
Their prior probabilities are estimated for each level of the coarse-to-fine order.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..._folds import blocks, shrunk_variances
from ..._small_scale.markov.solving import weights_of
from ..._threads import side_by_side
from ..._types import Bools, Floats, Ints

PRIOR_SAMPLE_SIZES = np.array([0.03, 0.1, 0.3, 1, 3, 10, 30])
"""The values of nu for the nearest neighbour. The last choice, after these, is the model alone."""
_SCREENING = 4.0
"""The j-th neighbour's prior counts (1 + j / 4)^2 times as much. On held-out training fields of a
global model that did better than a flat, a linear or an exponential rise."""
_TEMPERING = 0.5
"""The weight of a held-out log density, since residuals are neither Gaussian nor independent."""
_JUDGES = 16
"""So many neighbours tell how rough a replicate is around a place."""
_COARSEST = 32
"""The first level has so many places, and each later one doubles the total."""
_TUNING_PLACES = 250
_CHUNK_VALUES = 2**19


@dataclass(frozen=True, eq=False)
class Blend:
    weights: Floats
    variances: Floats
    gains: Floats
    """Each replicate's held-out log density, less that under the model."""
    standardised: Floats
    """(n, N): the held-out residuals over their sds, and NaN where there is none."""


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    neighbours: Ints
    """(n, m), nearest first, and padded with -1."""
    values: Floats
    """(n, N), with a draw from the model in each gap."""
    observed: Bools
    covariance: Callable[[Ints], Floats]
    """From (k, p) rows to the model's (k, p, p) covariances, padded with the identity."""

    def runs(self, rows: Ints) -> list[Ints]:
        size = (self.neighbours.shape[1] + 1) * (self.values.shape[1] + 100)
        step = max(8, _CHUNK_VALUES // size)
        return np.split(rows, range(step, len(rows), step))

    def whitened(self, rows: Ints) -> tuple[Floats, Floats]:
        """L^-1, (k, m + 1, m + 1), and the values times that, with each place itself last."""
        members = np.column_stack([self.neighbours[rows], rows])
        whitener = whitener_of(self.covariance(members))
        return whitener, whitener @ (self.values[members] * (members >= 0)[..., None])


def whitener_of(covariances: Floats) -> Floats:
    jitter = 1 + 1e-12 * np.eye(covariances.shape[1])
    return np.linalg.inv(np.linalg.cholesky(covariances * jitter))


def regressions_of(whitener: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """The weights, from (k, m) slopes on the whitened neighbours; and the model's variances."""
    sd = 1 / whitener[:, -1, -1:]
    weights = sd * ((slopes[:, None] @ whitener[:, :-1])[:, 0] - whitener[:, -1])[:, :-1]
    return weights, sd[:, 0] ** 2


def ridge_slopes(grams: Floats) -> Floats:
    """(k, choices, m), for each nu and for the model alone. It overwrites the diagonals."""
    size = grams.shape[1] - 1
    diagonal, screening = np.einsum("kii->ki", grams), (1 + np.arange(size + 1) / _SCREENING) ** 2
    sums, each = diagonal.copy(), []
    for nu in PRIOR_SAMPLE_SIZES:
        diagonal[:] = sums + nu * screening
        each.append(weights_of(grams)[:, None])
    return np.hstack([*each, np.zeros((len(grams), 1, size))])


def blend(places: Neighbourhoods, rank: Ints, learnable: Bools) -> Blend:
    """Places that are not `learnable` keep the model's regression."""
    n, count = places.values.shape
    levels = np.log2(np.maximum(2 * rank // _COARSEST, 1)).astype(int)
    by_level = [np.flatnonzero(learnable & (levels == x)) for x in np.unique(levels[learnable])]
    log_priors = np.zeros((len(PRIOR_SAMPLE_SIZES) + 1, n))
    weights, variances = np.empty(places.neighbours.shape), np.empty(n)
    plain, held_out = np.empty((2, n, count))

    def regress(rows: Ints) -> None:
        whitener, white = places.whitened(rows)
        own, change = learnable[rows], np.zeros(places.neighbours[rows].shape)
        plain[rows] = held_out[rows] = white[:, -1]
        change[own], held_out[rows[own]] = _averaged(
            *_ridges(white[own]), places.observed[rows[own]], log_priors[:, rows[own]]
        )
        weights[rows], variances[rows] = regressions_of(whitener, change)

    for rows in by_level:
        log_priors[:, rows] = _log_priors(places, rows[:: len(rows) // _TUNING_PLACES + 1])[:, None]
    side_by_side(regress, places.runs(np.arange(n)), 1e9)
    gains, standardised = np.zeros(count), np.full((n, count), np.nan)
    for rows in by_level:
        squares = np.where(places.observed[rows], held_out[rows] ** 2, np.nan)
        factors, foretold = shrunk_variances(np.maximum(squares, 1e-8))
        variances[rows] *= factors
        standardised[rows] = np.sign(held_out[rows]) * np.sqrt(squares / foretold)
        gains += np.nansum(plain[rows] ** 2 - squares / foretold - np.log(foretold), axis=0) / 2
    return Blend(weights, variances, gains, standardised)


def _ridges(white: Floats) -> tuple[Floats, Floats]:
    """For each choice of nu: the (k, m) slopes, and the (k, N) residuals on held-out blocks.

    A replicate that is rough around a place counts for less there, as under Student's t.
    """
    size, count = white.shape[1] - 1, white.shape[2]
    roughness = np.sum(white[:, : min(size, _JUDGES)] ** 2, axis=1, keepdims=True)
    weighted = white * 2 / (1 + roughness / (roughness.mean(axis=2, keepdims=True) + 1e-300))
    parts = [slice(block[0], block[-1] + 1) for block in blocks(count)]
    grams = [weighted[..., part] @ white[..., part].mT for part in parts]
    total = np.sum(grams, axis=0)
    residuals = [
        white[:, -1:, part] - ridge_slopes(total - gram) @ white[:, :-1, part]
        for part, gram in zip(parts, grams, strict=True)
    ]
    return ridge_slopes(total).swapaxes(0, 1), np.dstack(residuals).swapaxes(0, 1)


def log_densities(squares: Floats, counts: Ints) -> Floats:
    """Up to a constant, and tempered: that of so many residuals at their own best variance."""
    return -_TEMPERING * counts * np.log(np.maximum(squares, 1e-300)) / 2


def _log_priors(places: Neighbourhoods, rows: Ints) -> Floats:
    """The share of these places that each nu suits: a mixture's weights, by EM."""

    def scores(run: Ints) -> Floats:
        seen, residuals = places.observed[run], _ridges(places.whitened(run)[1])[1]
        return log_densities(np.sum(seen * residuals**2, axis=2), seen.sum(axis=1))

    densities = np.hstack(side_by_side(scores, places.runs(rows), 1e9))
    logs = np.zeros(len(densities))
    for _ in range(20):
        # A tenth of a place is added to each, so that none is ruled out for the places not tried.
        logs = np.log(softmax(densities + logs[:, None], axis=0).sum(axis=1) + 0.1)
    return logs


def _averaged(
    slopes: Floats, residuals: Floats, observed: Bools, log_priors: Floats
) -> tuple[Floats, Floats]:
    """Over the choices of nu. A block's residuals are averaged as the other blocks suggest."""
    squares, counts = observed * residuals**2, observed.sum(axis=1)
    total, held_out = squares.sum(axis=2), np.empty(observed.shape)
    for block in blocks(observed.shape[1]):
        others = total - squares[..., block].sum(axis=2), counts - observed[:, block].sum(axis=1)
        shares = softmax(log_priors + log_densities(*others), axis=0)
        held_out[:, block] = np.einsum("ck,ckt->kt", shares, residuals[..., block])
    shares = softmax(log_priors + log_densities(total, counts), axis=0)
    return np.einsum("ck,ckm->km", shares, slopes), held_out
