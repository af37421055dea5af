"""The stages under a family: D with a simple Q, Q from the pseudo-data, and D's posterior."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real

import numpy as np
import pymc as pm
import xarray as xr

from ..._algebra.laplace import Approximation, Terms
from ..._aliases import BasisLike
from ..._data import Fields, check_training
from ..._data.times import Clock
from ..._graph import PrecisionEstimate, Projection, bootstrap
from ..._maps.maps import Design, Regression, as_map, field_map
from ..._model.family import Family
from ..._model.laplace import Observed
from ..._pymc import Matern, compat
from ..._pymc.covariances import as_float, is_distribution
from ..._pymc.cross_fitting import FACTOR
from ..._pymc.inference.laplace import LogPosterior, mode_warning
from ..._pymc.inference.mode import Mode, find_mode
from ..._pymc.priors import Parameters
from ..._pymc.response.observation import ResponseObservation
from ..._pymc.response.projection import pseudo_projection
from ..._pymc.response.structure import response_structure
from ..._threads import single_blas_thread
from ..._types import Floats
from .. import precisions, progress
from ..options import Options, check_parameter, fixed_only
from ..order import in_time_order
from ..record import FamilyFit, FitResult
from ..scale import GivenScale, RegressionScale, Scale
from ..stages import with_note_of_stage
from ..stages.finish import basis_share, draw_posterior
from ..stages.large_scale import describe_graph, learn_precision
from ..stages.mode import CLOSE, FINAL, ROUGH
from ..stages.start import form_of_precision
from ..state import warm_start
from . import checks
from .mean import MeanPlan, shared_covariance
from .pymc_model import Setting


@dataclass(frozen=True, eq=False)
class _Stage:
    """One stage's model at its mode."""

    setting: Setting
    observation: ResponseObservation
    target: LogPosterior
    mode: Mode

    @cached_property
    def point(self) -> xr.Dataset:
        return self.target.dataset(self.mode.point[None, None])

    @cached_property
    def _inputs(self) -> Callable[..., list[Floats]]:
        model = self.target.model
        with compat.building():
            outputs = [as_float(self.observation.precision), *self.observation.inputs.values()]
            return compat.function(model.value_vars, model.replace_rvs_by_values(outputs))

    def inputs(self, x: Floats) -> list[Floats]:
        """Q, and then the Op's inputs, at an unconstrained point."""
        return self._inputs(*self.target.point(x).values())

    def approximation(self, x: Floats) -> Approximation:
        return self.observation.laplace.approximate(*self.inputs(x)[1:])

    @cached_property
    def at_mode(self) -> Approximation:
        return self.approximation(self.mode.point)

    @cached_property
    def precision(self) -> Floats:
        return self.inputs(self.mode.point)[0]

    @cached_property
    def terms(self) -> list[Terms]:
        return self.observation.laplace.problem.read(*self.inputs(self.mode.point)[1:])[1]

    @cached_property
    def projection(self) -> Projection:
        """With the fields in order of time, so that held-out blocks are periods."""
        small, clock, cells = self.terms[0], self.setting.clock, self.observation.cells
        found = pseudo_projection(self.observation, self.at_mode, small)
        rank = np.argsort(in_time_order(self.setting.fields, None)[1])
        return found if clock else found.take(np.argsort(rank[cells.steps.order]))


def run(
    fields: Fields,
    family: Family,
    observed: Observed,
    options: Options,
    finished: Callable[[FitResult], None] | None,
) -> FitResult:
    check_training(fields)
    check_parameter(str(observed.response.shape_name), family._shape)
    rng, count = np.random.default_rng(options.random_seed), len(fields.values)
    options = _with_defaults(options, count)

    def pilot(basis: BasisLike) -> xr.Dataset:
        own = _setting(fields, family, observed, replace(options, basis=basis))[0]
        return _find(own, "lattice", None, lambda: None, ROUGH).point

    with single_blas_thread():
        basis = precisions.basis_for(options.precision, options.basis, fields, pilot)
        setting, notes = _setting(fields, family, observed, replace(options, basis=basis))
        form, fallback = form_of_precision(options, setting.structure, count, 1.0)
        learned = setting.structure.basis is not None and form in precisions.LEARNED
        first, notes = options.precision if form == "given" else form, [*notes, *fallback]
        with progress.stage("Small scale, under a simple Q", options.progressbar) as report:
            stage = _find(setting, first, None, report, CLOSE)
            own = fields, stage.observation.cells, stage.at_mode, ()
            setting = setting.about(setting.mean.estimate(*own))
            if not learned:
                stage = _find(setting, first, stage, report, FINAL)
        graph, resampled = None, np.empty((0, 0, 0))
        if finished is not None:
            finished(with_note_of_stage(_result(stage, options, form, None, notes, None), 1))
        for rounds_left in range(options.rounds if learned else -1, -1, -1):
            known = (
                stage.projection,
                setting.structure,
                form,
                stage.precision,
                len(stage.mode.point),
            )
            with progress.stage("Sparse precision Q", options.progressbar) as report:
                precision, graph = learn_precision(*known, options, report)
            if graph is not None and options.bootstrap and not rounds_left:
                resampled = bootstrap(stage.projection, graph, options.bootstrap, rng)
            with progress.stage("Small scale, given Q", options.progressbar) as report:
                stage = _find(setting, precision, stage, report, FINAL, loose=True)
    return replace(_result(stage, options, form, graph, notes, rng), resampled=resampled)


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
    fields: Fields, family: Family, observed: Observed, options: Options
) -> tuple[Setting, list[str]]:
    places, working = fields.places, replace(fields, values=observed.working(fields.values))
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
    )
    return Setting(fields, observed, family._shape, structure, mean, scale, errors, clock), notes


def _find(
    setting: Setting,
    precision: str | float | Floats,
    last: _Stage | None,
    report: progress.Report,
    tolerance: float,
    loose: bool = False,
) -> _Stage:
    """`precision` is Q, or the name of its form. Pseudo-data understate a variance, so a Q that
    came from them is `loose`: it has a free factor."""
    structure = setting.structure
    with compat.building(), pm.Model(model=None) as model:
        if isinstance(precision, str):
            own = precisions.first_stage(precision, structure, Parameters("y", structure.scales))
        else:
            own = precision * pm.LogNormal(FACTOR, 0.0, 0.5) if loose else precision
        observation = setting.observation(own)
        if last is not None:
            observation = observation.after(last.observation)
        pm.Potential("y", observation.laplace(*observation.inputs.values())[0].sum())
    target = LogPosterior(model, report, stabilise=False)
    start, curvature = target.flatten({}), None
    if last is not None:
        start, curvature = warm_start(last.target, last.mode, target, {})
    mode = find_mode(target, start, curvature, tolerance, confirm=tolerance == FINAL)
    return _Stage(setting, observation, target, mode)


def _result(
    stage: _Stage,
    options: Options,
    form: str,
    graph: PrecisionEstimate | None,
    notes: list[str],
    rng: np.random.Generator | None,
) -> FitResult:
    """With the posterior's mode alone, unless there is an `rng` to draw with."""
    setting, structure, observed = stage.setting, stage.setting.structure, stage.setting.observed
    fields, cells, basis = setting.fields, stage.observation.cells, structure.basis
    notes = [*notes, *(graph.notes if graph else ()), mode_warning(stage.mode) or ""]
    with single_blas_thread():
        found, root = stage.at_mode, np.linalg.cholesky(np.linalg.inv(stage.mode.curvature))
        beside = map(stage.approximation, stage.mode.point + root.T)
        moved = [(x.centre, x.next_order()) for x in beside]
        mean = setting.mean.estimate(fields, cells, found, [centre for centre, _ in moved])
        precision = precisions.as_matrix(stage.precision, basis.size) if basis else np.empty((0, 0))
        figures, columns = _figures(stage, precision), setting.mean.columns(fields, cells)
        separated = list(checks.separation(found.data, columns, setting.mean.names))
        if moved and observed.name != "gaussian" and not separated:
            errors = np.array([error for _, error in moved])
            figures["laplace_bias"], name = checks.bias(found, errors, root, stage.target.owners)
            notes += checks.bias_warning(figures["laplace_bias"], name, observed.name)
    groups = {"posterior": stage.point}
    if rng is not None:
        groups = draw_posterior(options, stage.target, stage.mode, None, rng)
    scale, words = setting.scale, "the same everywhere" if setting.scale is None else "a given map"
    if isinstance(scale, Design):
        scale = RegressionScale(scale, stage.point["scale_slopes"].values[0, 0])
        words = "a regression of log sd on covariates"
    cov, nugget = fixed_only(structure.cov, structure.nugget)
    given = [*(structure.cov.parameters.values() if structure.cov else ()), options.nugget]
    own_priors = any(map(is_distribution, [*given, setting.shape]))
    choices = {
        "family": observed.describe(),
        "mean": mean.describe().replace("by generalised least squares", "integrated out"),
        "scale": words,
        "engine": str(structure.reason),
        "method": "map" if rng is None else options.method,
    }
    if setting.clock is not None:
        choices["time"] = (
            f"autoregression along {setting.clock.dim!r}, with steps of {setting.clock.describe()}"
        )
    if basis is not None:
        choices["precision"] = (
            describe_graph(graph)
            if graph and form == "graph"
            else precisions.FORMS.get(form, "given")
        )
    shape = float(setting.shape) if isinstance(setting.shape, Real) else setting.shape
    return FitResult(
        fields=fields,
        basis=basis,
        cov=cov,
        nugget=nugget,
        precision=precision,
        penalty=graph.penalty if graph and form == "graph" else None,
        mean=mean,
        scale=scale,
        errors=setting.errors,
        groups=groups | {"posterior": groups["posterior"].drop_vars(FACTOR, errors="ignore")},
        small_scale=structure.small_scale,
        choices=choices | ({"priors": "given"} if own_priors else {}),
        figures=figures,
        notes=tuple(filter(None, [*separated, *notes])),
        path=graph.path if graph else {},
        clock=setting.clock,
        priors=(structure.cov, structure.nugget) if own_priors else None,
        family=FamilyFit(observed, shape, None if setting.usual is None else setting.usual.mean()),
    )


def _figures(stage: _Stage, precision: Floats) -> dict[str, float]:
    """The likelihood is that at the estimated slopes, as it is for Gaussian fields."""
    found, structure, small = stage.at_mode, stage.setting.structure, stage.terms[0]
    density, hat_trace, share = float(found.log_densities.sum()), 0.0, 0.0
    if found.unknowns.shared:
        count, prior = found.unknowns.shared[-1].prior.size, float(stage.terms[-1].nugget)
        narrowing = np.linalg.slogdet(shared_covariance(found, count) / prior)[1]
        density += float(np.sum(found.mode[-count:] ** 2) / prior - narrowing) / 2
    if precision.size:
        hat_trace, variance = (
            stage.projection.hat_trace(precision),
            small.kernel.variance if small.kernel else 0.0,
        )
        own = np.mean(found.data.scale**2) * (variance + np.mean(small.nugget))
        share = basis_share(structure.likelihood.system, stage.terms[1].precision, float(own))
    return {
        "log_likelihood": density,
        "hat_trace": hat_trace,
        "basis_share": share,
        "caic": -2 * density + 2 * (hat_trace + len(stage.mode.point)),
        "prior_variance": structure.scales.variance,
        "prior_roughness": structure.scales.roughness,
    }
