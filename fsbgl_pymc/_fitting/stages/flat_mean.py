"""An empirical mean that differs from a constant only by chance is replaced by that constant."""

from dataclasses import replace

import numpy as np

from ..._algebra import Likelihood
from ..._mean.estimates import EmpiricalMean
from ..state import FitState

_FEWEST_PLACES = 100
_STANDARD_ERRORS = 3.0
_WIDEST_SPREAD = 2.0


def flatten_mean(state: FitState) -> FitState:
    """If the true mean is constant, sqrt(N) times the average's departures is one more field.

    Its whitened mean square must be 1 within its standard errors, which tests the fine scales, and
    its plain mean square at most twice a field's, which tests the broad ones.
    """
    mean, used = state.mean, state.used
    if not isinstance(mean, EmpiricalMean) or not state.options.learns_scale:
        return state
    if mean.cycle is not None or state.options.time is not None:
        return state
    missing = state.likelihood.missing if state.series is None else state.series.missing[used].T
    counts, level = (~missing).sum(axis=0), np.nanmean(mean.values[used])
    field = np.where(counts > 0, (mean.values[used] - level) * np.sqrt(counts), np.nan)[None]
    size = np.count_nonzero(counts)
    if size < _FEWEST_PLACES or np.nanmean(field**2) > _WIDEST_SPREAD * np.nanmean(state.values**2):
        return state
    likelihood = Likelihood(state.likelihood.system, np.isnan(np.vstack([field, field])))
    there, centre = likelihood.evaluate(
        state.map.parameters, np.vstack([field, 0 * field])
    ).log_density
    if abs(2 * (centre - there) / size - 1) > _STANDARD_ERRORS * np.sqrt(2 / size):
        return state
    flat = EmpiricalMean(np.where(np.isnan(mean.values), np.nan, level), mean.count * size)
    words = f"empirical, and {level:.4g} everywhere, since it differs from that only by chance"
    return replace(state, mean=flat).having_chosen(mean=words)
