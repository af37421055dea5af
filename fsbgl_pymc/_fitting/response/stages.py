"""The stages under a family: D with a simple Q, Q from the pseudo-data, and D's posterior."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ..._algebra.laplace.nodes import stride_for
from ..._aliases import BasisLike
from ..._data import check_training
from ..._data.times import Clock
from ..._folds import spatial_blocks
from ..._graph import bootstrap
from ..._maps.maps import Design, Regression, as_map, field_map
from ..._pymc import Matern
from ..._pymc.response.structure import response_structure
from ..._small_scale import Survey
from ..._threads import single_blas_thread
from ..._types import Floats
from .. import precisions, progress
from ..options import Options, check_parameter
from ..problems import Problem
from ..record import FitResult, PredictorFit
from ..scale import GivenScale, Scale
from ..stages import with_note_of_stage
from ..stages.large_scale import learn_precision
from ..stages.mode import CLOSE, FINAL, ROUGH
from ..stages.start import form_of_precision
from .finish import result_of
from .mean import MeanPlan
from .mode import Stage, find_stage
from .predictors import Regressed, regress_working_values
from .pymc_model import Setting

_MANY_PLACES, _BLOCKS, _THINNING = 20_000, 32, 8
_STRIDE_ROUNDS = 2
"""A survey's neighbours in time are chosen by correlation, which has to be estimated first."""


def run(problem: Problem, finished: Callable[[FitResult], None] | None) -> FitResult:
    """Fit, passing a usable result to `finished` after the first stage."""
    check_training(problem.fields)
    check_parameter(str(problem.observed.response.shape_name), problem.family._shape)
    options = problem.options
    if problem.observed.name != "gaussian":
        options = _with_defaults(options, len(problem.fields.values))
    rng, graph, resampled = np.random.default_rng(options.random_seed), None, np.empty((0, 0, 0))
    with single_blas_thread():
        with progress.stage("Small scale, under a simple Q", options.progressbar) as report:
            stage, form, regressed, notes = _first_stage(problem, options, report)

        def result(rng: np.random.Generator | None) -> FitResult:
            found = result_of(stage, options, form, graph, notes, rng)
            return replace(found, resampled=resampled, predictors=regressed)

        if finished is not None:
            finished(with_note_of_stage(result(None), 1))
        for rounds_left in range(options.rounds if _learns(stage.setting, form) else -1, -1, -1):
            known = stage.setting.structure, form, stage.precision, len(stage.mode.point), options
            with progress.stage("Sparse precision Q", options.progressbar) as report:
                precision, graph = learn_precision(stage.projection, *known, report)
            if graph is not None and options.bootstrap and not rounds_left:
                resampled = bootstrap(stage.projection, graph, options.bootstrap, rng)
            with progress.stage("Small scale, given Q", options.progressbar) as report:
                stage = find_stage(stage.setting, precision, stage, report, FINAL, loose=True)
    return result(rng)


def _learns(setting: Setting, form: str) -> bool:
    return setting.structure.basis is not None and form in precisions.LEARNED


def _first_stage(
    problem: Problem, options: Options, report: progress.Report
) -> tuple[Stage, str, PredictorFit | None, list[str]]:
    """With the form of Q, any regression on predictors, and what to tell the user."""
    regressed = None if problem.paired is None else regress_working_values(problem, 1.0)

    def pilot(basis: BasisLike) -> xr.Dataset:
        own = _setting(problem, replace(options, basis=basis), regressed)[0]
        return find_stage(own, "lattice", None, report, ROUGH).point

    basis = precisions.basis_for(options.precision, options.basis, problem.fields, pilot)
    setting, notes = _setting(problem, replace(options, basis=basis), regressed)
    form, fallback = form_of_precision(options, setting.structure, len(setting.fields.values), 1.0)
    precision = options.precision if form == "given" else form
    near, small_scale = _on_sample(setting, precision, report), setting.structure.small_scale
    if isinstance(small_scale, Survey) and setting.clock is not None:
        for _ in range(_STRIDE_ROUNDS):
            near = find_stage(setting, precision, near, report, ROUGH)
            small_scale = replace(small_scale, stride=stride_for(near.terms[0]))
            setting = replace(
                setting, structure=replace(setting.structure, small_scale=small_scale)
            )
    stage = find_stage(setting, precision, near, report, CLOSE)
    if setting.gain_is_free:
        regressed = regress_working_values(problem, stage.point["gain"].item())
        setting = replace(setting, effect=np.nan_to_num(regressed.effect), gain_is_free=False)
    mean = setting.mean.estimate(setting.fields, stage.observation.cells, stage.at_mode, ())
    if _learns(setting := setting.about(mean), form):
        stage = replace(stage, setting=setting)
    else:
        stage = find_stage(setting, precision, stage, report, FINAL)
    notes = [*problem.notes, *(regressed.notes if regressed else ()), *notes, *fallback]
    return stage, form, None if regressed is None else regressed.fit, notes


def _on_sample(
    setting: Setting, precision: str | float | Floats, report: progress.Report
) -> Stage | None:
    """A first search among many places, on some compact blocks of them."""
    fields, seen = setting.fields, np.flatnonzero(~np.isnan(setting.fields.values).all(axis=0))
    if len(seen) < _MANY_PLACES:
        return None
    blocks = spatial_blocks(fields.places.geometry.embed(fields.places.points), seen, _BLOCKS)
    kept = np.isin(np.arange(len(fields.places)), np.concatenate(blocks[::_THINNING]))
    few = replace(setting, fields=replace(fields, values=np.where(kept, fields.values, np.nan)))
    found = find_stage(few, precision, None, report, ROUGH)
    return replace(found, mode=replace(found.mode, curvature=_THINNING * found.mode.curvature))


def _with_defaults(options: Options, count: int) -> Options:
    """Too few fields teach a basis nothing, and a taper saves a latent field no work."""
    plain = isinstance(options.precision, str) and options.precision == "graph"
    plain &= isinstance(options.penalty, str) and not (
        options.weight_by_distance or options.bootstrap
    )
    if isinstance(options.basis, str) and plain and count < precisions.FEWEST_FOR_A_GRAPH:
        options = replace(options, basis=None)
    if isinstance(options.cov, str) and options.max_support is None:
        options = replace(options, cov=Matern())
    return options


def _setting(
    problem: Problem, options: Options, regressed: Regressed | None
) -> tuple[Setting, list[str]]:
    fields, observed, effect = (
        problem.fields,
        problem.observed,
        0.0 if regressed is None else regressed.effect,
    )
    fields = replace(
        fields, values=fields.values + 0 * effect
    )  # without predictors there is no mean
    places, working = (
        fields.places,
        replace(fields, values=observed.working(fields.values) - effect),
    )
    clock = None if options.time is None else Clock.of(options.time, fields.replicates)
    mean, notes = MeanPlan.of(options.mean, working, observed, options.time)
    scale: Scale | Design | None = None
    if isinstance(options.scale, Regression):
        seen = ~np.isnan(fields.values).all(axis=0)
        scale = Design.of(options.scale, places, seen) if options.scale.covariates else None
    elif not (options.scale is None or options.learns_scale):
        scale = GivenScale(as_map(options.scale, places, "`scale`"))
    errors = None
    if options.errors is not None:
        errors = field_map(options.errors, fields, "`errors`", difference=True)
    structure = response_structure(
        fields,
        observed,
        working.values - mean.offset(fields),
        scale(places) if isinstance(scale, GivenScale) else None,
        None if errors is None else errors(places),
        options.basis,
        options.covariance,
        options.nugget,
        options.engine,
        clock is not None,
    )
    setting = Setting(
        fields, observed, problem.family._shape, structure, mean, scale, errors, clock
    )
    if regressed is not None:
        setting = replace(
            setting, effect=np.nan_to_num(effect), gain_is_free=not observed.response.additive
        )
    return setting, notes
