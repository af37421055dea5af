"""Each place's regression on its neighbours, from the model's covariance and the replicates'.

For a place and its neighbours, let K be the model's covariance and S the sum of the replicates'
outer products. The regression is that under nu K + S, an inverse-Wishart posterior mean in which
the model counts for nu replicates. Held-out blocks of replicates choose nu for each level of the
coarse-to-fine order, and give the residuals' variance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._folds import blocks, shrunk_variances
from ..._small_scale.markov.blocks import weights_of
from ..._threads import side_by_side
from ..._types import Bools, Floats, Ints

PRIOR_COUNTS = np.array([0.3, 1, 3, 10, 30, 100, 300, 1000, 1e4])
"""The values of nu that are tried, besides the model alone."""
_COARSEST = 32
"""The first level has so many places, and each later one doubles the total."""
_EXCEPTIONAL_GAIN = 12.0
"""In held-out log density: what it takes for one place to be shrunk less than its level."""
_TUNING_PLACES = 250
_CHUNK_VALUES = 2**21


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
    """(n, m), padded with -1."""
    values: Floats
    """(n, N), with a draw from the model in each gap."""
    observed: Bools
    covariance: Callable[[Ints], Floats]
    """From (k, p) rows to the model's (k, p, p) covariances, padded with the identity."""

    def runs(self, rows: Ints) -> list[Ints]:
        size = (self.neighbours.shape[1] + 1) * (self.values.shape[1] + 100)
        step = max(8, _CHUNK_VALUES // size)
        return np.split(rows, range(step, len(rows), step))

    def blocks(self, rows: Ints) -> tuple[Floats, Floats]:
        """K, (k, m + 1, m + 1), and the values, (k, m + 1, N), with each place itself last."""
        members = np.column_stack([self.neighbours[rows], rows])
        return self.covariance(members), self.values[members] * (members >= 0)[..., None]


def blend(places: Neighbourhoods, rank: Ints, learnable: Bools) -> Blend:
    """Places that are not `learnable` keep the model's regression."""
    n, count = places.values.shape
    levels = np.log2(np.maximum(2 * rank // _COARSEST, 1)).astype(int)
    prior_counts = np.full(n, np.inf)
    for level in np.unique(levels[learnable]):
        rows = np.flatnonzero(learnable & (levels == level))
        prior_counts[rows] = _choose(places, rows[:: len(rows) // _TUNING_PLACES + 1])

    weights, modelled = np.empty(places.neighbours.shape), np.empty(n)
    plain, held_out = np.empty((2, n, count))

    def regress(rows: Ints) -> None:
        covariance, values = places.blocks(rows)
        weights[rows] = weights_of(covariance)
        modelled[rows] = _residuals(weights[rows], covariance[..., -1:])[:, 0]
        plain[rows] = held_out[rows] = _residuals(weights[rows], values)
        own = np.flatnonzero(learnable[rows])
        rows, covariance, values = rows[own], covariance[own], values[own]
        nu, held_out[rows] = _settle(covariance, values, places.observed[rows], prior_counts[rows])
        weights[rows] = weights_of(covariance + values @ values.mT / nu[:, None, None])

    side_by_side(regress, places.runs(np.arange(n)), 1e9)
    variances, gains = modelled.copy(), np.zeros(count)
    standardised = np.full((n, count), np.nan)
    for level in np.unique(levels[learnable]):
        rows = np.flatnonzero(learnable & (levels == level))
        seen = places.observed[rows]
        squares = np.where(seen, held_out[rows] ** 2, np.nan) / modelled[rows, None]
        factors, foretold = shrunk_variances(np.maximum(squares, 1e-8))
        variances[rows] *= factors
        standardised[rows] = np.sign(held_out[rows]) * np.sqrt(squares / foretold)
        change = plain[rows] ** 2 / modelled[rows, None] - squares / foretold - np.log(foretold)
        gains += np.nansum(change, axis=0) / 2
    return Blend(weights, variances, gains, standardised)


def _residuals(weights: Floats, values: Floats) -> Floats:
    return values[:, -1] - (weights[:, None] @ values[:, :-1])[:, 0]


def _held_out(covariance: Floats, values: Floats, counts: list[Floats]) -> Floats:
    """(choices, k, N) residuals, each under what the other blocks of replicates teach."""
    total, found = values @ values.mT, np.empty((len(counts), len(values), values.shape[2]))
    for block in blocks(values.shape[2]):
        own = values[..., block]
        others = total - own @ own.mT
        for choice, nu in enumerate(counts):
            weights = weights_of(covariance + others / np.reshape(nu, (-1, 1, 1)))
            found[choice][:, block] = _residuals(weights, own)
    return found


def _log_densities(residuals: Floats, observed: Bools) -> Floats:
    """Up to a constant, that of each row of residuals at its own best variance."""
    squares = np.maximum(np.sum((residuals * observed) ** 2, axis=-1), 1e-300)
    return -observed.sum(axis=-1) * np.log(squares) / 2


def _choose(places: Neighbourhoods, rows: Ints) -> float:
    """The best nu for these places together."""
    choices = np.append(PRIOR_COUNTS, np.inf)

    def scores(run: Ints) -> Floats:
        densities = _log_densities(
            _held_out(*places.blocks(run), list(choices)), places.observed[run]
        )
        return densities.sum(axis=1)

    return float(choices[np.argmax(np.sum(side_by_side(scores, places.runs(rows), 1e9), axis=0))])


def _settle(
    covariance: Floats, values: Floats, observed: Bools, usual: Floats
) -> tuple[Floats, Floats]:
    """Each place's nu, which is its level's unless the place is odd, and its held-out residuals."""
    weak = np.minimum(usual / 30, 10.0).clip(PRIOR_COUNTS[0])
    residuals = _held_out(covariance, values, [usual, weak])
    as_usual, as_odd = _log_densities(residuals, observed)
    odd = as_odd - as_usual > _EXCEPTIONAL_GAIN
    return np.where(odd, weak, usual), np.where(odd[:, None], residuals[1], residuals[0])
