"""New draws of the censored values, and what the posterior loses by fitting just one draw.

By Louis's identity, the information in the data is that in the complete fields, less the variance
of their score given the data. Fresh draws of the censored values measure that variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._algebra import Precision
from ..._algebra.censoring import CensoredChain
from ..._algebra.precision import MarginalPrecision
from ..._algebra.series import SeriesChain, SeriesPrecision
from ..._data import Fields
from ..._maps.transform import Transformed
from ..._mean.estimates import EmpiricalMean, departures
from ..._pymc import Posterior
from ..._types import Floats, Ints, NotPositiveDefinite
from ..state import FitState
from .expectation import widening_for

_DEGREES_OF_FREEDOM, _MOST_DRAWS = 100, 24
"""Each replicate's score varies on its own, and so many measure the whole variance to 14%."""
_STEPS = 120
"""Of the chain between two draws."""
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


def draw_beyond(
    state: FitState,
    bounds: Floats,
    sides: Ints,
    begin: Floats,
    sds: Floats,
    rng: np.random.Generator,
) -> tuple[Floats, Callable[[Floats], Floats]]:
    """New (N, n) anomalies under the mode, and the product of any such with their precision."""
    precision = Precision(state.likelihood.system, state.map.parameters)
    seeds = rng.integers(2**62, size=len(bounds))
    if (series := state.series) is None:
        whole = MarginalPrecision(precision, np.zeros(bounds.shape, bool))
        drawn = CensoredChain(whole, bounds, sides, seeds, begin).advance(_STEPS, sds[:, 0] ** 2)
        return drawn, lambda x: precision.of_rows(x) / sds**2
    joint = SeriesPrecision(precision, replace(series.correlation, design=None))
    rows, sds = series.rows, series.spread * sds

    def by_row(x: Floats) -> Floats:
        found = np.zeros(bounds.shape)
        found[rows] = x.T
        return found

    own = (bounds / sds)[rows].T, sides[rows].T, int(seeds[0]), (begin / sds)[rows].T
    drawn = sds * by_row(SeriesChain(joint, *own).advance(_STEPS))
    return drawn, lambda x: by_row(joint((x / sds)[rows].T[:, None])[:, 0]) / sds


def redraw_censored(
    state: FitState, censored: Censored, rng: np.random.Generator
) -> tuple[FitState, Censored]:
    """One step of stochastic EM about a mean that stays as it is, and has no cycle in its sd."""
    used, series = state.used, state.series
    current = departures(state.mean, state.fields)[:, used]
    sides, begin = np.where(np.isnan(current), 0, censored.sides[:, used]), np.nan_to_num(current)
    if series is not None:
        begin[series.rows] = series.drawn[used, 0].T
    bounds, change = current - censored.depths[:, used], np.zeros(censored.depths.shape)
    drawn = draw_beyond(state, bounds, sides.astype(np.int8), begin, np.ones((1, 1)), rng)[0]
    change[:, used] = np.where(sides != 0, drawn - current, 0.0)
    state = replace(state, fields=replace(state.fields, values=state.fields.values + change))
    censored = replace(censored, depths=censored.depths + change)
    if series is None:
        return state.with_mean(state.mean), censored
    return state.with_series(series.less(-change[series.rows].T)), censored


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
