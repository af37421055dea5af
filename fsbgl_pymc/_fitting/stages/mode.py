"""The step that every stage shares: the mode of whatever is not yet held fixed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from ..._algebra import Likelihood, generalised_least_squares
from ..._folds import blocks
from ..._maps.maps import Design
from ..._mean.estimates import RegressionMean
from ..._pymc import compat
from ..._pymc.covariances import as_float
from ..._pymc.cross_fitting import cross_fitted
from ..._pymc.inference.laplace import LogPosterior
from ..._pymc.inference.mode import find_mode
from ..._pymc.observation import Observation
from ..._pymc.priors import Parameters
from ..._pymc.structure import Structure
from ..._pymc.varying import ByPlace
from .. import precisions
from ..progress import Report
from ..state import FitState, MapEstimate, warm_start
from .expectation import UNSETTLED, Expectation
from .innovations import Innovations

ROUGH, CLOSE, FINAL = 0.5, 0.01, 1e-3
"""Tolerances in log density: on the way to a later fit, for a plug-in value, and for the last."""


def find_map(
    state: FitState,
    report: Report,
    tolerance: float,
    confirm: bool = False,
    scale_design: Design | None = None,
    guesses: Mapping[str, float] | None = None,
    settle: bool = False,
) -> FitState:
    """The mode of D's parameters, of Q's until it is estimated, and of a scale's slopes.

    It starts at the last mode, with unconstrained `guesses` at parameters that are new. The gaps
    of a series keep their last draws, unless they are to `settle` along with the parameters.
    """
    with compat.building(), pm.Model(model=None) as model:
        series, innovations = state.series, None
        if series is None:
            observation = _observe(state, state.structure, scale_design, 1.0)
            if len(state.folds):
                observation = cross_fitted(observation, blocks(len(state.residuals)), state.folds)
            values, weight = as_float(state.values), state.weight
        else:
            innovations, copies = Innovations.of(series, state.used), series.drawn.shape[1]
            missing = np.repeat(state.likelihood.missing, copies, axis=0)
            repeated = Likelihood(state.likelihood.system, missing)
            share = pm.math.sqrt(1 - innovations.phi**2)
            structure = replace(state.structure, likelihood=repeated)
            observation = _observe(state, structure, scale_design, share)
            values, weight = innovations.values, state.weight / copies
            pm.Potential("whitening", np.count_nonzero(~missing[0]) * innovations.log_jacobian)
        density, _ = observation.density(values, *observation.density_inputs()[1:])
        pm.Potential("y", weight * density.sum())
    for variable in model.free_RVs:
        if variable.name in state.starts:
            variable.tag.fsbgl_start = state.starts[variable.name]
    target = LogPosterior(model, report, stabilise=False)
    start, curvature = target.flatten({}), None
    if last := state.estimate:
        start, curvature = warm_start(last.target, last.mode, target, guesses or {})
    if last and last.observation.structure.likelihood.system is not state.likelihood.system:
        curvature = None  # it was that of other data
    expectation = None
    if settle and series is not None and innovations is not None and series.share:
        expectation = Expectation(series, observation, innovations, target)
        start, curvature, settled = expectation.settle(start, curvature, tolerance == FINAL)
        series = expectation.series
        if tolerance == FINAL and not settled and UNSETTLED not in state.notes:
            state = replace(state, notes=(*state.notes, UNSETTLED))
    mode = find_mode(target, start, curvature, tolerance, confirm)
    widening = expectation.widening(mode) if expectation and confirm and len(start) else None
    state = replace(state, estimate=MapEstimate(observation, target, mode), widening=widening)
    if series is None:
        return state
    phi = state.map.point["phi"].item() if series.clock else 0.0
    return state.with_series(replace(series, phi=phi))


def _observe(
    state: FitState,
    structure: Structure,
    scale_design: Design | None,
    share: float | TensorVariable,
) -> Observation:
    """Give the current PyMC model a variable for each free parameter.

    An innovation has this `share` of the sd of a known error, which persists as all else does.
    """
    places, precision = state.fields.places, state.precision
    if precision is None:
        precision = precisions.first_stage(state.form, structure, Parameters("y", structure.scales))
    scale = errors = None
    if scale_design is not None:
        columns = np.nan_to_num(scale_design(places)[:, 1:])
        slopes = pm.Normal("scale_slopes", 0, 1, shape=columns.shape[1])
        scale = ByPlace(pm.math.exp((columns * slopes).sum(axis=1)))
    elif state.scale is not None and (sd := state.scale(places)) is not None:
        scale = ByPlace(np.where(sd > 0, sd, 1.0))
    if state.errors is not None:
        errors = ByPlace(share * np.nan_to_num(state.errors(places)))
    fields = replace(state.fields, values=state.residuals)
    return Observation.of("y", structure, fields, precision, 0, scale, errors)


def regress(state: FitState) -> FitState:
    """Update a regression mean by generalised least squares, under the last mode."""
    if not isinstance(mean := state.mean, RegressionMean):
        return state
    design = np.nan_to_num(mean.design(state.fields.places)[state.used])
    if (series := state.series) is None:
        change, covariance = generalised_least_squares(
            state.likelihood, state.map.parameters, state.values, design
        )
        return state.with_mean(RegressionMean(mean.design, mean.coefficients + change, covariance))
    # A series tells of a mean that all its fields share through one weighted average of them.
    ones = np.ones(len(series.rows))
    weights = series.correlation.solve(ones)
    average = series.drawn[state.used].mean(axis=1) @ weights / weights.sum()
    one = Likelihood(state.likelihood.system, state.likelihood.missing[:1])
    values = np.where(one.missing, np.nan, average)
    change, covariance = generalised_least_squares(one, state.map.parameters, values, design)
    covariance *= series.spread**2 / weights.sum()
    state = replace(state, mean=RegressionMean(mean.design, mean.coefficients + change, covariance))
    return state.with_series(series.less(mean.design(state.fields.places) @ change[:, None]))
