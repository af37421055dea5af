"""What the posterior loses by censoring, given that the stages fit one draw of those values.

By Louis's identity, the information in the data is that in the complete fields, less the variance
of their score given the data. Fresh draws of the censored values measure that variance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._algebra import Precision
from ..._algebra.censoring import CensoredChain
from ..._algebra.precision import MarginalPrecision
from ..._data import Fields
from ..._maps.transform import Transformed
from ..._mean.estimates import EmpiricalMean
from ..._pymc import Posterior
from ..._types import Floats, Ints, NotPositiveDefinite
from ..state import FitState
from .expectation import widening_for

_DEGREES_OF_FREEDOM, _MOST_DRAWS = 100, 24
"""Each replicate's score varies on its own, and so many measure the whole variance to 14%."""
_STEPS = 120
"""Of the chain between two draws, as between the rounds that made the latent fields."""
_DIFFERENCE = 0.01
"""The step, in posterior sds, from which a score is taken."""


@dataclass(frozen=True, eq=False)
class Censored:
    """Both are (N, n): `Link.sides`, and each latent value less the bound that it lies beyond."""

    sides: Ints
    depths: Floats

    @classmethod
    def of(cls, latent: Fields, transformed: Transformed) -> "Censored":
        link, values = transformed.link, transformed.fields.values
        sides = link.sides(values)
        return cls(sides, np.where(sides != 0, latent.values - link.to_latent(values), 0.0))


def widen_for_censoring(
    state: FitState, censored: Censored | None, rng: np.random.Generator
) -> FitState:
    """With a posterior that allows for the censored values. A series' is left as it is."""
    if censored is None or not censored.sides.any() or state.series is not None:
        return state
    if not len(state.map.mode.point):
        return state
    root = np.linalg.cholesky(np.linalg.inv(state.map.mode.curvature))
    scores = _scores(state, root, _completions(state, censored, rng))
    scores -= scores.mean(axis=1, keepdims=True)
    shares = state.weight * np.tensordot(scores, scores, ([1, 2], [1, 2])) / (scores.shape[1] - 1)
    state = replace(state, widening=widening_for(root, shares, copies=1))
    return state.having_chosen(censored="intervals allow for the censored values")


def _completions(state: FitState, censored: Censored, rng: np.random.Generator) -> list[Floats]:
    """The anomalies, each time with new draws of the censored values under the mode."""
    values, missing = state.values, np.isnan(state.values)
    sds = state.mean.sd_factors(state.fields) if isinstance(state.mean, EmpiricalMean) else 1.0
    bounds = values - censored.depths[:, state.used] / (sds * np.sqrt(state.weight))
    sides = np.where(missing, 0, censored.sides[:, state.used]).astype(np.int8)
    precision = Precision(state.likelihood.system, state.map.parameters)
    whole = MarginalPrecision(precision, np.zeros(values.shape, bool))
    seeds = rng.integers(2**62, size=len(values))
    chain = CensoredChain(whole, bounds, sides, seeds, np.nan_to_num(values))
    count = min(1 + -(-_DEGREES_OF_FREEDOM // len(values)), _MOST_DRAWS)
    return [np.where(missing, np.nan, chain.advance(_STEPS)) for _ in range(count)]


def _scores(state: FitState, root: Floats, completions: list[Floats]) -> Floats:
    """(axes, completions, N): the slope of each replicate's log density along each of `root`."""
    observation, target, mode = state.map.observation, state.map.target, state.map.mode

    def densities(step: Floats | float) -> Floats:
        point = target.dataset((mode.point + step)[None, None])
        terms = Posterior(observation, point).training_terms()[0]
        likelihood = observation.structure.likelihood
        return np.array([likelihood.evaluate(terms, x).log_density for x in completions])

    centre, scores = densities(0.0), []
    for axis in root.T:
        try:
            scores.append((densities(_DIFFERENCE * axis) - centre) / _DIFFERENCE)
        except NotPositiveDefinite:
            scores.append((centre - densities(-_DIFFERENCE * axis)) / _DIFFERENCE)
    return np.array(scores)
