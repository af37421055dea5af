"""A first search on a sample of the data, which leaves the full one only its last steps."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..._algebra import Likelihood
from ..._small_scale import Markov
from ..._small_scale.markov.ordering import maximin
from ..progress import Report
from ..state import FitState
from .mode import ROUGH, find_map

_SPREAD, _PATCHES, _PATCH = 4000, 32, 200
"""Places all over the domain tell of long ranges, and patches of near ones of short ranges."""
_WORTHWHILE = 2 * (_SPREAD + _PATCHES * _PATCH)
_REPLICATES, _LEAST_THINNING, _MANY_VALUES = 48, 4, 300_000
"""With fewer values, building one more PyMC model costs more than the sample saves."""


def near_mode(state: FitState, report: Report) -> FitState:
    """The state with a start from the mode of a few of its replicates, if it has many values."""
    step = len(state.residuals) // _REPLICATES
    if state.series is not None or step < _LEAST_THINNING or state.values.size < _MANY_VALUES:
        return state
    likelihood = Likelihood(state.likelihood.system, state.likelihood.missing[::step])
    few = replace(
        state,
        structure=replace(state.structure, likelihood=likelihood),
        residuals=state.residuals[::step],
        weight=state.weight * step,  # so that the curvature is that of them all
    )
    return replace(state, estimate=find_map(few, report, ROUGH).estimate)


def on_sample(state: FitState) -> FitState:
    """The state with the likelihood of a sample, if a Markov field has places enough for one."""
    if not isinstance(state.structure.small_scale, Markov) or len(state.used) < _WORTHWHILE:
        return state
    places = state.fields.places
    xyz = places.geometry.embed(places.points[state.used])
    coarse = np.argsort(maximin(xyz))[:_SPREAD]
    # The very first places of the order lie on the domain's edge.
    patches = cKDTree(xyz).query(xyz[coarse[_PATCHES : 2 * _PATCHES]], _PATCH)[1]
    missing, kept = np.ones(state.residuals.shape, bool), np.union1d(coarse, patches)
    missing[:, state.used[kept]] = state.likelihood.missing[:, kept]
    return replace(state, structure=state.structure.without(missing, places))


def on_all(sampled: FitState, whole: FitState) -> FitState:
    """What was found on the sample, as a start on all the places."""
    if sampled.likelihood is whole.likelihood:
        return sampled
    return replace(sampled, structure=replace(sampled.structure, likelihood=whole.likelihood))
