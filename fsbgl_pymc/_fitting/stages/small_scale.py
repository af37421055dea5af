"""Stage 1, D under a simple Q, with its scale; and D again once Q is known."""

from dataclasses import replace

import numpy as np

from ..._maps.maps import Design, Regression
from ..._mean.estimates import RegressionMean
from ..._pymc.priors import Scales
from .. import progress
from ..scale import FEWEST_FOR_A_MAP, LearnedScale, MapLearner, RegressionScale
from ..state import FitState
from .covariance import choose_covariance
from .expectation import redraw
from .mode import CLOSE, FINAL, ROUGH, find_map, regress
from .pilot import near_mode, on_all, on_sample

_MOST_STRETCH = 2.0


def estimate_small_scale(state: FitState) -> FitState:
    options = state.options
    with progress.stage("Small scale, under a simple Q", options.progressbar) as report:
        sampled = near_mode(on_sample(state), report)
        sampled = choose_covariance(find_map(sampled, report, CLOSE, settle=True), report)
        changed = sampled.structure is not state.structure
        state = on_all(sampled, state)
        if changed:
            state = find_map(state, report, CLOSE, settle=True)
        if isinstance(state.mean, RegressionMean):
            state = find_map(regress(state), report, CLOSE)
        if isinstance(options.scale, Regression) and options.scale.covariates:
            state = _regress_scale(state, options.scale, report)
    if options.learns_scale:
        with progress.stage("Map of small-scale variance", options.progressbar) as report:
            state = _learn_scale(state, report)
    return state


def refit_small_scale(state: FitState, confirm: bool) -> FitState:
    """With `confirm`, the curvature is measured afresh at the mode, for a posterior about it.

    That posterior is cross-fitted, if the search for Q has left an estimate for each fold.
    """
    graph, is_free = state.graph, bool(set(state.map.point) - {"alpha", "scale_slopes"})
    if confirm and is_free and graph is not None and graph.folds and state.series is None:
        state = replace(state, folds=np.array(graph.folds))
    with progress.stage("Small scale, given Q", state.options.progressbar) as report:
        return regress(find_map(state, report, FINAL, confirm, settle=True))


def _regress_scale(state: FitState, regression: Regression, report: progress.Report) -> FitState:
    design = Design.of(regression, state.fields.places, ~np.isnan(state.residuals).all(axis=0))
    state = find_map(state, report, CLOSE, scale_design=design, settle=True)
    scale = RegressionScale(design, state.map.point["scale_slopes"].values[0, 0])
    return replace(state, scale=scale).having_chosen(scale="a regression of log sd on covariates")


def _learn_scale(state: FitState, report: progress.Report) -> FitState:
    geometry, points = state.fields.places.geometry, state.fields.places.points[state.used]
    values, flat = state.values, LearnedScale.flat(geometry, points)

    def without_map(reason: str) -> FitState:
        return replace(state, scale=flat).having_chosen(scale=f"the same everywhere ({reason})")

    if len(values) < FEWEST_FOR_A_MAP:
        return without_map("too few replicates to test a map on")
    learner = MapLearner(state.likelihood, values)
    if (chosen := learner.choose(state.map.parameters, report)) is None:
        return without_map("no map did better on held-out replicates")

    penalty, log_sd = chosen
    state = near_mode(replace(state, scale=replace(flat, log_sd=log_sd)), report)
    state = find_map(state, report, ROUGH)
    log_sd = learner.refine(state.map.parameters, penalty)
    if state.series is not None and (rounds := state.series.rounds):
        # Gaps that were drawn under no map have flattened this one, and asked for a smoother one.
        log_sd = log_sd / max(1 - state.series.share, 1 / _MOST_STRETCH)
        for done in range(rounds):
            state = redraw(state, terms := replace(state.map.parameters, scale=np.exp(log_sd)))
            values, learner = state.values, MapLearner(state.likelihood, state.values)
            if not done and rounds > 1:
                penalty = (learner.choose(terms, report) or chosen)[0]
            log_sd = learner.refine(terms, penalty)
    # The default priors follow the data, which the map has now rescaled.
    seen = ~np.isnan(values).all(axis=0)
    scales = Scales.of(geometry, points[seen], (values * np.exp(-log_sd))[:, seen])
    scale, structure = replace(flat, log_sd=log_sd), replace(state.structure, scales=scales)
    state = find_map(replace(state, scale=scale, structure=structure), report, CLOSE)
    variance = learner.interpolation_variance(state.map.parameters)
    low, high = np.exp(np.quantile(log_sd, [0.05, 0.95]))
    return replace(state, scale=replace(scale, interpolation_variance=variance)).having_chosen(
        scale=f"a learned map; the sd is {low:.2f} to {high:.2f} times the usual at 90% of places"
    )
