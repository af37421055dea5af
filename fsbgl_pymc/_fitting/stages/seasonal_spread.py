"""With a seasonal mean: the cycle in the variance, which later stages see divided out."""

from dataclasses import replace

import numpy as np

from ..._algebra import leave_one_out_errors
from ..._mean.cycles import Harmonics
from ..._mean.estimates import EmpiricalMean, anomalies, with_spread
from ..._mean.spread import estimate_spread
from ..._types import Floats
from ..state import FitState
from .expectation import redraw

_MOST_REDRAWS = 3


def settle_spread(state: FitState) -> FitState:
    """Gaps that were drawn under a steady variance flatten the cycle, so they are drawn again."""
    for _ in range(min(state.series.rounds, _MOST_REDRAWS) if state.series else 0):
        if (learned := learn_spread(state)) is state:
            return state
        state = redraw(learned, state.map.parameters)
    return learn_spread(state)


def learn_spread(state: FitState) -> FitState:
    """One factor serves all scales. So a field's size is judged half by its anomalies, which the
    large scale rules, and half by its leave-one-out residuals, which the small scale rules."""
    mean, series, fields = state.mean, state.series, state.fields
    if not isinstance(mean, EmpiricalMean) or mean.cycle is None:
        return state
    design = mean.cycle.design
    assert isinstance(design, Harmonics)
    rows = slice(None) if series is None else series.rows
    errors, sds = leave_one_out_errors(state.likelihood, state.map.parameters, state.values)
    plain = anomalies(mean, fields)[0][rows][:, state.used]
    sizes = [_mean_squares(np.where(np.isnan(plain), np.nan, x)) for x in (plain, errors / sds)]
    squares = np.full(len(fields.values), np.nan)
    squares[rows] = np.sqrt(np.prod(sizes, axis=0))
    squares *= mean.sd_factors(fields)[:, 0] ** 2
    dates = design(fields.replicates, "the fields")
    if (spread := estimate_spread(squares, dates, design.form.harmonics)) is None:
        return state
    if series is None:
        state = state.with_mean(with_spread(mean, fields, spread))
    else:  # its mean is estimated again at the end
        better = replace(mean, spread=spread)
        change = (mean.sd_factors(fields) / better.sd_factors(fields))[rows, 0]
        series = replace(series, drawn=series.drawn * change, design=better.design(fields)[rows])
        state = replace(state, mean=better).with_series(series)
    return state.having_chosen(mean=state.mean.describe())


def _mean_squares(values: Floats) -> Floats:
    """Each field's, with every place in units of its own rms. NaN for an empty field."""
    seen, squares = ~np.isnan(values), np.nan_to_num(values) ** 2
    squares /= squares.sum(axis=0) / seen.sum(axis=0).clip(min=1) + 1e-300
    return squares.sum(axis=1) / np.where(seen.any(axis=1), seen.sum(axis=1), np.nan)
