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
    nodes, patterns = len(gaps.missing), gaps.joint.patterns
    size = carry(np.zeros((nodes, 1))).shape[1]
    variances = np.zeros((len(bridges.fresh), size))
    if not len(gaps.places):
        return variances

    def carried(places: Ints) -> Floats:
        units = np.zeros((nodes, len(places)))
        units[places, np.arange(len(places))] = 1
        return carry(units)

    every = carried(gaps.places) if len(gaps.places) * size <= _KEPT_VALUES else None
    of_patterns = None if patterns is None or not bridges.of_scores else carry(patterns.loadings)
    for w, span, covariance in gaps.covariances_of(*bridges.spans):
        listed, columns = gaps.listed[span], gaps.times[span] - bridges.first[w]
        weights = carried(gaps.places[listed]) if every is None else every[listed]
        weights *= bridges.slopes[w, columns, None]
        if patterns is not None and of_patterns is not None:
            weights += (
                bridges.extra_scores(w, columns, patterns.weights[gaps.places[listed]])
                @ of_patterns
            )
        variances[w] = np.einsum("gk,gk->k", covariance @ weights, weights)
    return variances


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
        hidden = gaps.joint.size - len(used)
        return np.vstack([observed.T[used], np.array([x.standard_normal(hidden) for x in rngs]).T])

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
        lost = lost + (gaps.joint(errors) ** 2).sum(axis=1)
        left = left + (gaps.joint(errors, noise) ** 2).sum(axis=1)
    return gaps.joint.diagonal * left / (left + lost)
