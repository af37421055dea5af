"""The step that every stage shares: the mode of whatever is not yet held fixed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm

from ..._algebra import generalised_least_squares
from ..._maps.maps import Design
from ..._maps.means import RegressionMean
from ..._pymc import compat
from ..._pymc.covariances import as_float
from ..._pymc.inference.laplace import LogPosterior
from ..._pymc.inference.mode import find_mode
from ..._pymc.observation import Observation
from ..._pymc.priors import Parameters
from ..._pymc.varying import ByPlace
from .. import precisions
from ..progress import Report
from ..state import FitState, MapEstimate

ROUGH, CLOSE, FINAL = 0.5, 0.01, 1e-3
"""Tolerances in log density: on the way to a later fit, for a plug-in value, and for the last."""


def find_map(
    state: FitState,
    report: Report,
    tolerance: float,
    confirm: bool = False,
    scale_design: Design | None = None,
    guesses: Mapping[str, float] | None = None,
) -> FitState:
    """The mode of D's parameters, of Q's until it is estimated, and of a scale's slopes.

    It starts at the last mode, with unconstrained `guesses` at parameters that are new.
    """
    with compat.interpreted(), pm.Model(model=None) as model:
        observation = _observe(state, scale_design)
        inputs = observation.density_inputs()[1:]
        density, _ = observation.density(as_float(state.values), *inputs)
        pm.Potential("y", state.weight * density.sum())
    target = LogPosterior(model, report)
    last = state.estimate
    start, curvature = last.start_for(target, guesses or {}) if last else (target.flatten({}), None)
    if last and last.observation.structure.likelihood is not state.likelihood:
        curvature = None  # it was that of other data
    mode = find_mode(target, start, curvature, tolerance, confirm)
    return replace(state, estimate=MapEstimate(observation, target, mode))


def _observe(state: FitState, scale_design: Design | None) -> Observation:
    """Give the current PyMC model a variable for each free parameter."""
    structure, places, precision = state.structure, state.fields.places, state.precision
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
        errors = ByPlace(np.nan_to_num(state.errors(places)))
    fields = replace(state.fields, values=state.residuals)
    return Observation.of("y", structure, fields, precision, 0, scale, errors)


def regress(state: FitState) -> FitState:
    """Update a regression mean by generalised least squares, under the last mode."""
    if not isinstance(mean := state.mean, RegressionMean):
        return state
    design = np.nan_to_num(mean.design(state.fields.places)[state.used])
    change, covariance = generalised_least_squares(
        state.likelihood, state.map.parameters, state.values, design
    )
    return state.with_mean(RegressionMean(mean.design, mean.coefficients + change, covariance))
