"""The stages of a fit: D under a simple Q, the scale map, Q given D, and D's posterior given Q."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..._aliases import BasisLike
from ..._data import Fields, check_training
from ..._threads import single_blas_thread
from .. import progress
from ..local import learn_local_covariance
from ..options import Options
from ..precisions import basis_for
from ..record import FitResult
from ..state import FitState
from .censored import Censored, widen_for_censoring
from .expectation import refit_mean
from .finish import draw_posterior, inspect_data, result_of
from .flat_mean import flatten_mean
from .large_scale import estimate_large_scale
from .mode import ROUGH, find_map
from .seasonal_spread import settle_spread
from .small_scale import estimate_small_scale, refit_small_scale
from .start import start

__all__ = ["Censored", "conclude", "cut_short", "run", "with_note_of_stage"]


def run(
    fields: Fields,
    options: Options,
    finished: Callable[[FitResult], None] | None = None,
    censored: Censored | None = None,
    margin: bool = False,
) -> FitResult:
    """Fit, passing a usable result to `finished` after each stage but the last.

    The `margin` of a joint fit ends at its mode, and keeps its folds of Q for that fit.
    """

    def offer(state: FitState, stage: int) -> None:
        if finished is not None:
            finished(cut_short(state, stage))

    def pilot(basis: BasisLike) -> xr.Dataset:
        return find_map(start(fields, replace(options, basis=basis)), lambda: None, ROUGH).map.point

    check_training(fields)
    rng = np.random.default_rng(options.random_seed)
    sampled = options.method != "map" and not margin
    with single_blas_thread():
        options = replace(options, basis=basis_for(options.precision, options.basis, fields, pilot))
        state = settle_spread(estimate_small_scale(start(fields, options, in_series=True)))
        offer(state, 1)
        for rounds_left in range(options.rounds, -1, -1):
            state = estimate_large_scale(state, 0 if rounds_left else options.bootstrap, rng)
            state = refit_small_scale(state, confirm=sampled and not rounds_left)
        state = flatten_mean(inspect_data(refit_mean(state)))
        if margin:
            if state.graph is not None and state.graph.folds and state.series is None:
                state = replace(state, folds=np.array(state.graph.folds))
            return result_of(state, {"posterior": state.map.point}, "map")
        if sampled:
            offer(state, 2)
    return conclude(state, censored, rng)


def cut_short(state: FitState, stage: int) -> FitResult:
    return with_note_of_stage(result_of(state, {"posterior": state.map.point}, "map"), stage)


def with_note_of_stage(result: FitResult, stage: int) -> FitResult:
    note = f"This fit was cut short after stage {stage} of 3. Fit again for the whole of it."
    return replace(result, notes=(*result.notes, note))


def conclude(
    state: FitState,
    censored: Censored | None,
    rng: np.random.Generator,
    whole: Callable[[FitResult], FitResult] = lambda result: result,
) -> FitResult:
    """The posterior about the last mode, and the local covariance about the `whole` result."""
    options = state.options
    if options.method != "map":
        with single_blas_thread():
            state = widen_for_censoring(state, censored, rng)
    groups = draw_posterior(options, state.map.target, state.map.mode, state.widening, rng)
    with single_blas_thread():
        result = whole(result_of(state, groups, options.method))
        if not options.learns_local_covariance:
            return result
        with progress.stage("Local covariance", options.progressbar) as report:
            return learn_local_covariance(result, state.series, report)
