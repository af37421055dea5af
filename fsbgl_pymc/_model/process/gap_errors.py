"""What the gaps of a series leave unknown: exactly if they are few, and else from draws."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ..._algebra.series import DirectGaps, Gaps
from ..._types import Floats, Ints
from .bridges import Bridges
from .kriging import SpatialLaw

ERROR_DRAWS = 40
"""An sd from so many has an error of 11%."""
_SPREAD_ERROR = 0.1
"""In sds: how closely each of them is solved for."""
_KEPT_VALUES = 2**24

Carry = Callable[[Floats], Floats]
"""A linear map from (locations, ...) fields to (..., k) results."""


def exact_variances(gaps: DirectGaps, bridges: Bridges, carry: Carry) -> Floats:
    """(W, k): the variance of some linear results of each wanted field."""
    locations = len(gaps.missing)
    size = carry(np.zeros((locations, 1))).shape[1]
    if not len(gaps.places):
        return np.zeros((len(bridges.before), size))

    def carried(places: Ints) -> Floats:
        units = np.zeros((locations, len(places)))
        units[places, np.arange(len(places))] = 1
        return carry(units) if len(places) else np.empty((0, size))

    every = carried(gaps.places) if len(gaps.places) * size <= _KEPT_VALUES else None
    needed = np.union1d(bridges.before, bridges.after[bridges.late > 0])
    variances, crosses = np.zeros((2, len(needed) + 1, size))
    slot = np.full(len(gaps.gaps), -1)
    slot[needed], later = np.arange(len(needed)), np.empty((0, size))
    for t, own, cross in gaps.covariances():
        if slot[t] >= 0:
            weights = carried(gaps.places[gaps.gaps[t]]) if every is None else every[gaps.gaps[t]]
            variances[slot[t]] = np.einsum("gk,gk->k", own @ weights, weights)
            if cross is not None and slot[t + 1] >= 0:
                crosses[slot[t]] = np.einsum("gk,gk->k", cross @ later, weights)
            later = weights
    early, late, before = bridges.early[:, None], bridges.late[:, None], slot[bridges.before]
    total = early**2 * variances[before] + late**2 * variances[slot[bridges.after]]
    return total + 2 * early * late * crosses[before]


def gap_errors(
    gaps: Gaps, law: SpatialLaw, used: Ints, keys: Ints, batch: int
) -> Iterator[tuple[Floats, Floats]]:
    """Batches of simulated innovations, and the errors of filling the gaps of their series.

    Each field's innovations have a seed of their own, so that chunks give nearly the same result.
    """
    simulate, doubt = law.sites_alone().sampler(), law.layout.doubt
    rngs = [np.random.default_rng(key) for key in keys]

    def innovations() -> Floats:
        observed = simulate(1, rngs).observed[0]
        if doubt.at_sites.size:
            observed += [doubt.at_sites @ x.standard_normal(doubt.at_sites.shape[1]) for x in rngs]
        if doubt.noise.any():
            observed += np.sqrt(doubt.noise) * [x.standard_normal(len(doubt.noise)) for x in rngs]
        return observed.T[used]

    for start in range(0, ERROR_DRAWS, batch):
        noise = np.stack([innovations() for _ in range(min(batch, ERROR_DRAWS - start))], axis=1)
        yield noise, gaps.complete(np.zeros(noise.shape), _SPREAD_ERROR, noise)


def drawn_precision(gaps: Gaps, draws: Iterable[tuple[Floats, Floats]]) -> Floats:
    """As `DirectGaps.observed_precision`, from `gap_errors`.

    With L the precision of complete series, L_ii is the variance of (L y)_i. The gaps' errors
    account for one share of it, and the other share is the precision that is left.
    """
    lost = left = np.array(0.0)
    for noise, errors in draws:
        of_errors = gaps.precision(gaps.correlation.solve(errors))
        lost = lost + (of_errors**2).sum(axis=1)
        left = left + ((gaps.precision(gaps.correlation.gather(noise)) - of_errors) ** 2).sum(
            axis=1
        )
    return np.outer(gaps.precision.diagonal(), gaps.correlation.diagonal) * left / (left + lost)
