"""The stages of a fit: D under a simple Q, the scale map, Q given D, and D's posterior given Q."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from .._algebra import CovarianceParameters, generalised_least_squares
from .._bases import centre_distances
from .._data import Fields, check_training
from .._graph import PrecisionEstimate, bootstrap, estimate_precision
from .._graph.matrices import as_penalty
from .._maps.maps import Design, Regression, as_map
from .._maps.means import RegressionMean, anomalies, first_mean
from .._pymc import Posterior, compat
from .._pymc.covariances import as_float
from .._pymc.inference.laplace import LogPosterior, approximate, mode_warning, start_arguments
from .._pymc.inference.mode import Mode, find_mode
from .._pymc.observation import Observation
from .._pymc.priors import Parameters, Scales
from .._pymc.structure import Structure
from .._pymc.varying import ByPlace
from .._threads import cores, single_blas_thread
from .._types import Floats
from . import precisions, progress
from .options import Options, fixed_only
from .record import FitResult
from .scale import FEWEST_FOR_A_MAP, GivenScale, LearnedScale, MapLearner, RegressionScale, Scale

_ROUGH, _CLOSE = 0.5, 0.01
"""Tolerances in log density: for a step towards a later fit, and for a value that is plugged in."""


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """One stage's PyMC model at its mode."""

    observation: Observation
    target: LogPosterior
    mode: Mode

    @cached_property
    def point(self) -> xr.Dataset:
        return self.target.dataset(self.mode.point[None, None])

    @cached_property
    def terms(self) -> CovarianceParameters:
        return Posterior(self.observation, self.point).training_terms()[0]

    def start_for(self, target: LogPosterior) -> tuple[Floats, Floats | None]:
        """This mode as a start for another model, with its curvature if that covers the model."""
        start = target.flatten(self.target.point(self.mode.point))
        places = self.target.point(np.arange(len(self.mode.point), dtype=float))
        if not set(target.point(start)) <= set(places):
            return start, None
        kept = target.flatten(places).astype(int)
        return start, self.mode.curvature[np.ix_(kept, kept)]


class Stages:
    """One fit in progress. Each stage updates what the next one holds fixed."""

    def __init__(self, fields: Fields, options: Options, cleanup: ExitStack) -> None:
        check_training(fields)
        self._cleanup = cleanup
        self.fields, self.options, places = fields, options, fields.places
        self.rng = np.random.default_rng(options.random_seed)
        self.mean, self.notes = first_mean(options.mean, fields)
        self.residuals, self.weight = anomalies(self.mean, fields)
        if np.nanmax(np.abs(self.residuals), initial=0) <= 1e-13 * np.nanmax(np.abs(fields.values)):
            raise ValueError(
                "The fields are constant about their mean, so there is no covariance to estimate. "
                "If the replicates are copies of one field, pass just one."
            )
        self.errors = None if options.errors is None else as_map(options.errors, places, "`errors`")
        self.scale: Scale | None = None
        self.choices = {"mean": self.mean.describe(), "scale": "the same everywhere"}
        if not (
            options.scale is None or options.learns_scale or isinstance(options.scale, Regression)
        ):
            self.scale, self.choices["scale"] = (
                GivenScale(as_map(options.scale, places, "`scale`")),
                "a given map",
            )
        # A place with a single value has no anomaly from its own mean.
        usable = fields if self.weight == 1 else replace(fields, values=self.residuals)
        self.structure = Structure.of(
            usable,
            self.residuals,
            None if self.scale is None else self.scale(places),
            None if self.errors is None else self.errors(places),
            options.basis,
            options.cov,
            options.nugget,
            options.engine,
        )
        self.used = self.structure.likelihood.system.used
        self.choices["engine"] = self.structure.likelihood.system.choice.describe()
        if self.structure.basis is not None and np.ndim(options.penalty):
            as_penalty(options.penalty, self.structure.basis.size)
        self.form = self._form()
        self.estimate: PrecisionEstimate | None = None
        self.precision: Floats | None = None
        self.last: MapEstimate | None = None
        self.resampled = np.empty((0, 0, 0))

    def _form(self) -> str:
        options, count = self.options, round(len(self.residuals) * self.weight)
        if not isinstance(options.precision, str):
            return "given"
        tuned = options.precision == "graph" and isinstance(options.penalty, str)
        fewest = precisions.FEWEST_FOR_A_GRAPH if tuned else 2
        learned = options.precision in ("graph", "diagonal", "moments")
        if self.structure.basis is None or not learned or count >= fewest:
            return options.precision
        self.notes.append(
            f"There are too few replicates to learn a graph: that takes {fewest}"
            f"{', and one more for an empirical mean' * (self.weight < 1)}. So Q is parametric, "
            "with one variance for each level of the basis."
        )
        return "levels"

    @property
    def values(self) -> Floats:
        return self.residuals[:, self.used]

    def _sd(self) -> Floats | None:
        sd = None if self.scale is None else self.scale(self.fields.places)
        return None if sd is None else np.where(sd > 0, sd, 1.0)

    def climb(
        self,
        report: progress.Report,
        tolerance: float,
        confirm: bool = False,
        design: Design | None = None,
    ) -> MapEstimate:
        """The mode of the free parameters: Q's too until it is estimated, and a scale's slopes."""
        structure, places, sd = self.structure, self.fields.places, self._sd()
        fields = replace(self.fields, values=self.residuals)
        with pm.Model(model=None) as model:
            parameters, precision = Parameters("y", structure.scales), self.precision
            if precision is None:
                precision = precisions.first_stage(self.form, structure, parameters)
            scale: Any = sd
            if design is not None:
                columns = np.nan_to_num(design(places)[:, 1:])
                slopes = pm.Normal("scale_slopes", 0, 1, shape=columns.shape[1])
                scale = pm.math.exp((columns * slopes).sum(axis=1))
            errors = None if self.errors is None else ByPlace(np.nan_to_num(self.errors(places)))
            observation = Observation.of(
                "y",
                structure,
                fields,
                precision,
                0,
                None if scale is None else ByPlace(scale),
                errors,
            )
            op = observation.density
            self._cleanup.callback(op.release)
            density, _ = op(as_float(self.values), *observation.density_inputs()[1:])
            pm.Potential("y", self.weight * density.sum())
        target = LogPosterior(model, report)
        start, curvature = self.last.start_for(target) if self.last else (target.flatten({}), None)
        self.last = MapEstimate(
            observation, target, find_mode(target, start, curvature, tolerance, confirm)
        )
        return self.last

    def small_scale(self) -> None:
        """Stage 1, with the scale if it is to be estimated."""
        options, shown = self.options, self.options.progressbar
        if self.form == "given":
            self.precision = options.precision
        with progress.stage("Small scale, under a simple Q", shown) as report:
            climb = self.climb(report, _CLOSE)
            if isinstance(self.mean, RegressionMean):
                self.regress(climb.terms)
                climb = self.climb(report, _CLOSE)
            if isinstance(options.scale, Regression) and options.scale.covariates:
                seen = ~np.isnan(self.residuals).all(axis=0)
                design = Design.of(options.scale, self.fields.places, seen)
                slopes = self.climb(report, _CLOSE, design=design).point["scale_slopes"]
                self.scale = RegressionScale(design, slopes.values[0, 0])
                self.choices["scale"] = "a regression of log sd on covariates"
        if options.learns_scale:
            with progress.stage("Map of small-scale variance", shown) as report:
                self._learn_scale(climb.terms, report)

    def _learn_scale(self, terms: CovarianceParameters, report: progress.Report) -> None:
        geometry, points = self.fields.places.geometry, self.fields.places.points[self.used]
        flat = np.zeros(len(points))
        self.scale = LearnedScale(geometry, points, flat, flat)
        if len(self.values) < FEWEST_FOR_A_MAP:
            self.choices["scale"] += " (too few replicates to test a map on)"
            return
        learner = MapLearner(self.structure.likelihood, self.values)
        if (chosen := learner.choose(terms, report)) is None:
            self.choices["scale"] += " (no map did better on held-out replicates)"
            return
        penalty, log_sd = chosen
        self.scale = LearnedScale(geometry, points, log_sd, flat)
        log_sd = learner.refine(self.climb(report, _ROUGH).terms, penalty)
        self.scale = LearnedScale(geometry, points, log_sd, flat)
        seen = ~np.isnan(self.values).all(axis=0)
        scales = Scales.of(geometry, points[seen], (self.values * np.exp(-log_sd))[:, seen])
        self.structure = replace(self.structure, scales=scales)
        self.scale = replace(
            self.scale,
            interpolation_variance=learner.interpolation_variance(self.climb(report, _CLOSE).terms),
        )
        low, high = np.exp(np.quantile(log_sd, [0.05, 0.95]))
        self.choices["scale"] = (
            f"a learned map; the sd is {low:.2f} to {high:.2f} times the usual at 90% of places"
        )

    def regress(self, terms: CovarianceParameters) -> None:
        """Update a regression mean by generalised least squares."""
        if isinstance(mean := self.mean, RegressionMean):
            design = np.nan_to_num(mean.design(self.fields.places)[self.used])
            change, covariance = generalised_least_squares(
                self.structure.likelihood, terms, self.values, design
            )
            self.mean = RegressionMean(mean.design, mean.coefficients + change, covariance)
            self.residuals = anomalies(self.mean, self.fields)[0]

    def large_scale(self, last_round: bool) -> None:
        """Stage 2: Q, with everything else at the last mode."""
        assert self.last is not None
        basis, options, terms = self.structure.basis, self.options, self.last.terms
        if basis is None:
            return
        self.choices["precision"] = precisions.FORMS.get(self.form, "given")
        if self.form not in ("graph", "diagonal", "moments"):
            self.precision = terms.precision
            return
        projection = self.structure.projection(terms, self.values, self.weight)
        if self.form == "moments":
            gram = projection.gram[projection.group].mean(axis=0)
            self.precision = precisions.by_moments(basis, gram, projection.cross)
            return
        penalty, geometry = options.penalty, self.fields.places.geometry
        if self.form == "diagonal":
            penalty = 1e12 / float(
                np.min(np.diag(precisions.as_matrix(terms.precision, basis.size)))
            )
        with progress.stage("Sparse precision Q", options.progressbar) as report:
            self.estimate = estimate = estimate_precision(
                projection,
                penalty,
                start=terms.precision,
                n_parameters=len(self.last.mode.point) - 1,
                levels=basis.level,
                distances=centre_distances(basis, geometry) if options.weight_by_distance else None,
                progress=report,
            )
        self.precision = estimate.precision
        if self.form == "graph":
            edges = np.count_nonzero(np.triu(estimate.precision, 1))
            value = "a matrix" if np.ndim(estimate.penalty) else f"{estimate.penalty:.3g}"
            self.choices["precision"] = f"{edges:,} edges; penalty {value} ({estimate.method})"
        if options.bootstrap and last_round:
            with progress.stage("Bootstrap of Q", options.progressbar) as report:
                self.resampled = bootstrap(
                    projection, estimate, options.bootstrap, self.rng, report
                )

    def posterior(self) -> dict[str, xr.Dataset]:
        """Stage 3, about the last mode."""
        assert self.last is not None
        options, climb = self.options, self.last
        if options.method == "map" or not len(climb.mode.point):
            return {"posterior": climb.point}
        if options.method == "laplace":
            with (
                progress.stage("Laplace draws and their check", options.progressbar),
                single_blas_thread(),
            ):
                return {"posterior": approximate(climb.target, climb.mode, options.draws, self.rng)}
        with compat.interpreted(), _quiet("pymc"):
            idata = pm.sample(
                options.draws,
                tune=options.tune,
                cores=min(options.chains, cores()),
                model=climb.target.model,
                random_seed=self.rng,
                progressbar=options.progressbar,
                compute_convergence_checks=False,
                **start_arguments(climb.target, climb.mode, options.chains, self.rng),
            )
        return {name: compat.groups_of(idata)[name] for name in ("posterior", "sample_stats")}

    def record(self, groups: dict[str, xr.Dataset], method: str) -> FitResult:
        assert self.last is not None
        basis, estimate, terms = self.structure.basis, self.estimate, self.last.terms
        notes = [*self.notes, *(estimate.notes if estimate else ()), mode_warning(self.last.mode)]
        precision = np.empty((0, 0))
        likelihood, count = self.structure.likelihood, len(self.last.mode.point)
        density = float(likelihood.evaluate(terms, self.values).log_density.sum()) * self.weight
        figures = {"log_likelihood": density, "hat_trace": 0.0, "basis_share": 0.0}
        if basis is not None:
            precision = precisions.as_matrix(terms.precision, basis.size)
            system = likelihood.system
            figures["hat_trace"] = self.structure.projection(terms, self.values).hat_trace(
                precision
            )
            root, gram = system.prior(terms.precision).root, system.basis.T @ system.basis
            large = float(np.sum(root * (gram @ root))) / len(self.used)
            small = np.mean(
                (terms.kernel.variance + terms.nugget)
                * (1 if terms.scale is None else terms.scale**2)
            )
            figures["basis_share"] = float(large / (large + small))
        figures["caic"] = -2 * density + 2 * (figures["hat_trace"] + count)
        cov, nugget = fixed_only(self.structure.cov, self.options.nugget)
        return FitResult(
            self.fields,
            basis,
            cov,
            nugget,
            precision,
            estimate.penalty if estimate and self.form == "graph" else None,
            self.mean,
            self.scale,
            self.errors,
            groups,
            self.options.engine,
            self.choices | {"method": method},
            figures,
            tuple(note for note in notes if note),
            estimate.path if estimate else {},
            self.resampled,
        )


def run(
    fields: Fields, options: Options, finished: Callable[[FitResult], None] | None = None
) -> FitResult:
    """Fit, passing a usable record to `finished` after each stage but the last."""

    def offer(stage: int) -> None:
        if finished is not None and stages.last is not None:
            record = stages.record({"posterior": stages.last.point}, "map")
            note = (
                f"This fit was cut short after stage {stage} of 3. Fit again for the whole of it."
            )
            finished(replace(record, notes=(*record.notes, note)))

    with ExitStack() as cleanup:
        with single_blas_thread():
            stages = Stages(fields, options, cleanup)
            stages.small_scale()
            offer(1)
            for left in range(options.rounds, -1, -1):
                stages.large_scale(last_round=not left)
                with progress.stage("Small scale, given Q", options.progressbar) as report:
                    climb = stages.climb(report, 1e-3, confirm=not left and options.method != "map")
                    stages.regress(climb.terms)
            if options.method != "map":
                offer(2)
        groups = stages.posterior()
        with single_blas_thread():
            return stages.record(groups, options.method)


@contextmanager
def _quiet(name: str) -> Iterator[None]:
    logger = logging.getLogger(name)
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
