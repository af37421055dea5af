"""Stage 3, the posterior about the last mode; and the result that a fit keeps."""

import multiprocessing
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from ..._algebra import Likelihood, Precision, System, leave_one_out_errors
from ..._algebra.series import DirectGaps, SeriesPrecision, TimeCorrelation, are_few
from ..._mean.estimates import anomalies
from ..._pymc import compat
from ..._pymc.covariances import is_distribution
from ..._pymc.cross_fitting import FACTOR
from ..._pymc.inference.laplace import LogPosterior, approximate, mode_warning, start_arguments
from ..._pymc.inference.mode import Mode
from ..._pymc.settings import QUIET_PYMC
from ..._threads import cores, single_blas_thread
from ..._types import Floats
from .. import concerns, precisions, progress
from ..options import Options, fixed_only
from ..record import FitResult
from ..state import FitState
from ..volatility import estimate_volatility


def inspect_data(state: FitState) -> FitState:
    """Note what the leave-one-out residuals say of the data, and of each replicate's variance."""
    found = np.full((2, *state.residuals.shape), np.nan)
    found[..., state.used] = leave_one_out_errors(
        state.likelihood, state.map.parameters, state.values
    )
    residuals = state.residuals
    if (series := state.series) is not None:
        residuals, by_time = anomalies(state.mean, state.fields)[0], found
        found = np.full((2, *residuals.shape), np.nan)
        found[:, series.rows] = np.where(series.missing.T, np.nan, by_time)
    notes = concerns.about_data(state.fields, residuals, *found)
    state, places = replace(state, notes=(*state.notes, *notes)), state.fields.places
    if not state.options.learns_scale or state.options.time is not None:
        return state
    if not (
        volatility := estimate_volatility(found[0] / found[1], places.geometry.embed(places.points))
    ):
        return state
    words = f"{state.choices['scale']}; replicates differ by {volatility**0.5:.0%} in variance"
    return replace(state, volatility=volatility).having_chosen(scale=words)


def draw_posterior(
    options: Options,
    target: LogPosterior,
    mode: Mode,
    widening: Floats | None,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """ArviZ's groups."""
    if options.method == "map" or not len(mode.point):
        return {"posterior": target.dataset(mode.point[None, None])}
    if options.method == "laplace":
        title = "Laplace draws and their check"
        with progress.stage(title, options.progressbar), single_blas_thread():
            return {"posterior": approximate(target, mode, options.draws, rng, widening)}
    # A daemon, as a worker of a pool is, may start no processes.
    workers = 1 if multiprocessing.current_process().daemon else min(options.chains, cores())
    with compat.interpreted(), QUIET_PYMC:
        start = start_arguments(target, mode, options.chains, rng, False, widening)
        idata = pm.sample(
            options.draws,
            tune=options.tune,
            cores=workers,
            model=target.model,
            random_seed=rng,
            progressbar=options.progressbar,
            compute_convergence_checks=False,
            **start,
        )
    return {name: compat.groups_of(idata)[name] for name in ("posterior", "sample_stats")}


def result_of(state: FitState, groups: dict[str, xr.Dataset], method: str) -> FitResult:
    structure, graph, basis = state.structure, state.graph, state.structure.basis
    notes = [*state.notes, *(graph.notes if graph else ()), mode_warning(state.map.mode)]
    precision = np.empty((0, 0))
    if basis is not None:
        precision = precisions.as_matrix(state.map.parameters.precision, basis.size)
    cov, nugget = fixed_only(structure.cov, state.options.nugget)
    given = [*(structure.cov.parameters.values() if structure.cov else ()), state.options.nugget]
    own_priors = any(map(is_distribution, given))
    # The factor on Q is a nuisance of the cross-fitted likelihood, and no prediction uses it.
    groups = groups | {"posterior": groups["posterior"].drop_vars(FACTOR, errors="ignore")}
    return FitResult(
        fields=state.fields,
        basis=basis,
        cov=cov,
        nugget=nugget,
        precision=precision,
        penalty=graph.penalty if graph and state.form == "graph" else None,
        mean=state.mean,
        scale=state.scale,
        errors=state.errors,
        groups=groups,
        small_scale=structure.small_scale,
        choices=state.choices | {"method": method} | ({"priors": "given"} if own_priors else {}),
        figures=_figures(state, precision),
        notes=tuple(note for note in notes if note),
        path=graph.path if graph else {},
        resampled=state.resampled,
        folds=state.folds,
        volatility=state.volatility,
        clock=state.series.clock if state.series else None,
        priors=(structure.cov, state.options.nugget) if own_priors else None,
    )


def _log_density(state: FitState) -> float:
    """That of the values that were observed. With time and many gaps it is out of reach."""
    terms, system, series = state.map.parameters, state.likelihood.system, state.series
    if series is None:
        return float(state.likelihood.evaluate(terms, state.values).log_density.sum())
    missing, spread = series.missing[state.used], series.spread
    values = anomalies(state.mean, state.fields)[0][np.ix_(series.rows, state.used)]
    if series.clock is None:
        return float(Likelihood(system, missing.T).evaluate(terms, values).log_density.sum())
    if not are_few(missing):
        return np.nan
    precision = Precision(system, terms)
    gaps = DirectGaps(SeriesPrecision(precision, TimeCorrelation(series.lags, series.phi)), missing)
    density = gaps.log_densities(np.nan_to_num(values.T) / spread).sum()
    return float(density - np.count_nonzero(~missing) * np.log(spread))


def basis_share(system: System, precision: Floats, small: float) -> float:
    """That of the variance, on average over the places, beside a `small` scale's."""
    root, gram = system.prior(precision).root, system.basis.T @ system.basis
    large = np.sum(root * (gram @ root)) / len(system.used)
    return float(large / (large + small))


def _figures(state: FitState, precision: Floats) -> dict[str, float]:
    parameters, system = state.map.parameters, state.likelihood.system
    density = state.weight * _log_density(state)
    hat_trace = share = 0.0
    if precision.size:
        hat_trace = state.structure.projection(parameters, state.values).hat_trace(precision)
        sd = 1.0 if parameters.scale is None else parameters.scale
        small = parameters.kernel.variance_at(system.engine.points) + parameters.nugget
        share = basis_share(system, parameters.precision, float(np.mean(small * sd**2)))
    factor = {FACTOR: state.map.point[FACTOR].item()} if FACTOR in state.map.point else {}
    estimated = len(state.map.mode.point) - len(factor)
    return factor | {
        "log_likelihood": float(density),
        "hat_trace": hat_trace,
        "basis_share": float(share),
        "caic": float(-2 * density + 2 * (hat_trace + estimated)),
        "prior_variance": state.structure.scales.variance,
        "prior_roughness": state.structure.scales.roughness,
    }
