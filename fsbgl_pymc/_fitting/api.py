"""The whole method in one call, and the comparison of fits."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias, TypeVar

import pandas as pd
from numpy.typing import ArrayLike

from .._aliases import BasisLike, DistanceUnit, FieldsLike, MapLike, PenaltyLike, Seed, Variables
from .._bases import EOFs
from .._bases.basis import BasisFunction
from .._data.variables import about, said_of
from .._maps.terrain import TerrainLike, named
from .._maps.transform import TransformLike
from .._mean.estimates import EmpiricalMean, MeanLike
from .._model.autoregression import TimeLike, as_autoregression
from .._model.family import FamilyLike
from .._prediction import conditions
from .._prediction.inputs import positions_for
from .._prediction.predictor_inputs import PredictorsLike
from .._pymc import Covariance
from .._pymc.covariances import Parameter
from .._pymc.matern_family import CovarianceLike
from .._small_scale import EngineLike
from .._threads import single_blas_thread
from .._types import Floats, warn
from . import concerns, progress, storage
from .dynamics import learn_dynamics
from .joint import Margin, fit_jointly
from .joint_result import fit_of
from .long import SampleSize, Stream, refit_local_covariance
from .map_models import with_map_models
from .memory import require_memory
from .options import Method, PrecisionLike, ScaleLike
from .order import as_given
from .problems import Problem, fit_one, read_problems
from .record import FitResult
from .response import stages as response_stages
from .response.options import takes_laplace
from .result import Fit
from .stages import Censored

T = TypeVar("T")
ByVariable: TypeAlias = T | Mapping[str, T]


def fit(
    fields: FieldsLike | Variables,
    *,
    predictors: ByVariable[PredictorsLike | None] = None,
    terrain: TerrainLike | None = None,
    transform: ByVariable[TransformLike] = None,
    family: ByVariable[FamilyLike] = "gaussian",
    time: TimeLike = None,
    basis: ByVariable[BasisLike] = "auto",
    cov: ByVariable[CovarianceLike] = "auto",
    nugget: ByVariable[Parameter] = None,
    penalty: ByVariable[PenaltyLike] = "cv",
    mean: ByVariable[MeanLike] = "empirical",
    scale: ByVariable[ScaleLike] = "auto",
    method: Method = "laplace",
    precision: ByVariable[PrecisionLike] = "graph",
    errors: ByVariable[MapLike | None] = None,
    max_support: float | None = None,
    weight_by_distance: ByVariable[bool] = False,
    rounds: int = 0,
    bootstrap: int = 0,
    sample_size: SampleSize = "auto",
    engine: EngineLike = "auto",
    unit: DistanceUnit | None = None,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 2,
    random_seed: Seed = None,
    progressbar: bool = True,
    checkpoint: Callable[[Fit], None] | None = None,
) -> Fit:
    """Fit the full-scale basis graphical lasso to replicated fields.

    There are three stages: the small-scale parameters with Q = alpha I; Q, with those plugged
    in; and then their posterior given Q.

    Parameters
    ----------
    fields : xarray.DataArray, Dataset or mapping
        Every dimension that is not spatial counts replicates. NaN is a missing value. Up to 20
        variables, each at its own places, make one model. `predictors`,
        `transform`, `basis`, `cov`, `nugget`, `penalty`, `mean`, `scale`, `precision`, `errors`
        and `weight_by_distance` may then be mappings by variable.
    predictors : DataArray, Dataset or a list of them, optional
        Other fields for the same replicates, such as a coarse model's, each on its own grid or
        stations. Each place is regressed on those near it, and the spatial model is fitted to
        what that leaves. A further dimension, such as pressure, counts as further variables.
    terrain : str, DataArray, or a list or mapping of them, optional
        Static maps such as elevation: names of the fields' coordinates, or rasters on any grid or
        projection. Each shapes the mean, has a slope that differs by replicate, and separates
        places in the covariance. Places that have a coordinate of a map's name supply their own.
    transform : "rain", "log" or Transform, optional
        For fields that are skewed or bounded. The model is then that of a latent Gaussian field,
        and results are in the field's own units.
    family : str or Family
        "binomial", "poisson", "negative_binomial", "gamma" or "student_t". The field is then
        latent, on the scale of a link, and is integrated out by Laplace's approximation. Results
        are in the data's own units.
    time : str or Autoregression, optional
        The dimension along which replicates follow each other, as an autoregression whose
        coefficient is the parameter "phi". Further lags, and leading patterns that last longer or
        drift, take its place if they forecast held-out times better. Steps may be uneven. Other
        dimensions, such as an ensemble's, stay independent. Predictions then use the fields before
        and after.
    basis : "auto", callable or None
        A function from (n, 2) points to an (n, J) matrix. None gives stationary kriging.
    cov : "auto", Covariance or None
        "auto" is `TaperedMatern()`, with a second term of long range if the data call for one and
        `scale` is not None. None leaves only the nugget: the basis graphical lasso.
    nugget : float or distribution, optional
        The variance of the noise. Like a covariance parameter, it has a default prior.
    penalty : "cv", "caic", float or (J, J) array
        A number is the paper's lambda, and "caic" its rule for choosing one. "cv" tunes an
        adaptive lasso on held-out blocks of replicates.
    mean : "empirical", "constant", float, DataArray, callable, Regression or Seasonal
        "constant" and a `Regression` are estimated by generalised least squares. A field, such
        as a fine climatology, is interpolated where it has no value of its own. It may have
        a dimension "month", "dayofyear", "season" or "hour", as `groupby` makes them.
    scale : "auto", "sd", None, DataArray, callable or Regression
        A factor on the small-scale sd at each place. "sd" learns one, as far as held-out
        replicates bear it out, and "auto" also learns the local covariance among the training
        places, unless an exact engine is named. Both let fields be calm or stormy. None is the
        paper's stationary small scale.
    method : {"laplace", "map", "nuts"}
        How the last stage finds the posterior.
    precision : str or array
        The form of Q: "graph", "scalar", "levels", "diagonal", "lattice" (LatticeKrig's),
        "moments" (fixed rank kriging's), or a known matrix.
    errors : float, str or DataArray, optional
        The sd of known measurement errors, or the name of the coordinate that holds them.
    max_support : float, optional
        A bound on the support, for a covariance that has none of its own.
    weight_by_distance : bool
        Penalise an edge by the distance between its functions' centres.
    rounds : int
        Further rounds between the small scale and Q.
    bootstrap : int
        Estimate Q this many more times on resampled replicates. That gives `edge_stability`,
        and predictions then mix over those estimates.
    sample_size : "auto", int or None
        How many replicates the searches see, in blocks from every season. Each place's mean, its
        slopes and its local covariance then come from passes over all of them, a chunk at a time.
        "auto" samples records of over some 4 million values, and None never does.
    engine : {"auto", "zonal", "banded", "cholmod", "dense", "vecchia"} or Vecchia
        How D is factored. "auto" takes an exact engine where that is cheap or you have bounded
        the support, and Vecchia's approximation elsewhere. `print(fit)` says which.
    unit : {"degrees", "km"}, optional
        The unit of distance on the sphere.
    draws, tune, chains : int
        Laplace draws in all; or NUTS draws and tuning steps for each chain, and chains.
    random_seed : int or Generator, optional
        Makes the posterior draws and the bootstrap repeatable.
    progressbar : bool
        Show each stage's progress on standard error.
    checkpoint : callable, optional
        Called with a usable fit after each stage but the last, so that it can be saved.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> fine = fs.example_fields()
    >>> result = fs.fit(fine[:-1], random_seed=1, progressbar=False)
    >>> list(result.predict(fine, given=fine[-1, ::2, ::2]))
    ['mean', 'sd', 'latent_sd']
    """
    autoregression = as_autoregression(time)
    arguments = {
        "predictors": predictors,
        "transform": transform,
        "family": family,
        "time": None if autoregression is None else autoregression.dim,
        "basis": basis,
        "cov": cov,
        "nugget": nugget,
        "penalty": penalty,
        "mean": mean,
        "scale": scale,
        "method": method,
        "precision": precision,
        "errors": errors,
        "max_support": max_support,
        "weight_by_distance": weight_by_distance,
        "rounds": rounds,
        "bootstrap": bootstrap,
        "sample_size": sample_size,
        "engine": engine,
        "draws": draws,
        "tune": tune,
        "chains": chains,
        "random_seed": random_seed,
        "progressbar": progressbar,
    }
    read = read_problems(fields, named(terrain), unit, arguments)
    integrated = any(takes_laplace(x, autoregression, several=len(read) > 1) for x in read)
    problems, (rows, *_) = zip(*(problem.in_time_order() for problem in read), strict=True)

    def offer(record: FitResult) -> None:
        if checkpoint is not None:
            checkpoint(fit_of(as_given(record, rows)))

    finished = None if checkpoint is None else offer
    if integrated:
        record, autoregression = response_stages.run(problems[0], finished), None
    else:
        require_memory(problems)
        record, censored = _fit_latent_gaussian(problems, finished)
    if autoregression is not None:
        with progress.stage("Dynamics", progressbar) as report, single_blas_thread():
            spells = len(problems) == 1 and problems[0].options.learns_scale
            record = learn_dynamics(record, autoregression, censored, spells, report)
    if any(x.paired for x in problems) or isinstance(record.mean, EmpiricalMean):
        with progress.stage("Model of the mean", progressbar):
            record = with_map_models(record)
    record = as_given(record, rows)
    for message in concerns.urgent(record):
        warn(message)
    return fit_of(record)


def _fit_latent_gaussian(
    problems: Sequence[Problem], finished: Callable[[FitResult], None] | None
) -> tuple[FitResult, Censored | None]:
    shown, margins = problems[0].options.progressbar, {}
    streams: list[Stream | None] = []
    if len(problems) == 1:
        record, censored, *streams = fit_one(problems[0], finished)
    else:
        for problem in problems:
            progress.heading(name := str(problem.fields.name), shown)
            with about(name):
                own = fit_one(problem, None, margin=True)
            margins[name] = Margin(own.record, problem.options, own.censored)
            streams.append(own.stream)
        record, censored = fit_jointly(margins, finished)
    if record.local is not None and all(streams):
        with progress.stage("Local covariance, from all", shown) as report, single_blas_thread():
            refitted = refit_local_covariance(record, list(filter(None, streams)), report)
        record = record if refitted is None else refitted.having_estimated("the local covariance")
    for stream in filter(None, streams):
        for note in stream.notes:
            warn(note := said_of(stream.sample.name, note) if margins else note)
            record = replace(record, notes=(*record.notes, note))
    return record, censored


def load(
    path: str | os.PathLike[str],
    *,
    basis: BasisFunction | None = None,
    cov: Covariance | None = None,
    functions: Sequence[Callable[[Floats], ArrayLike]] = (),
) -> Fit:
    """Open a fit that `Fit.save` wrote.

    Parameters
    ----------
    path : str or path
        The file.
    basis, cov, functions : optional
        The file holds no code. If the fit used a basis or a covariance of your own, or functions
        of points for its mean, scale or covariates, pass them again. They are checked against
        values that the file holds.

    Examples
    --------
    >>> import tempfile, fsbgl_pymc as fs
    >>> result = fs.fit(fs.example_fields(), mean="constant", method="map", progressbar=False)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/fit.nc")
    ...     fs.load(f"{folder}/fit.nc").parameters == result.parameters
    True
    """
    return fit_of(with_map_models(storage.read(path, basis, cov, functions)))


def compare(
    fits: Mapping[str, Fit],
    truth: FieldsLike | None = None,
    given: FieldsLike | None = None,
    *,
    held_out: FieldsLike | None = None,
    predictors: PredictorsLike | None = None,
) -> pd.DataFrame:
    """A table with a row for each fit.

    Parameters
    ----------
    fits : mapping
        Fits to the same fields, by name. They give the columns "caic" and "hat_trace". Densities
        are in the field's own units, whatever the transform; with censored values "caic" is NaN.
    truth, given : optional
        As in `Fit.score`, for "crps", "median_crps", "rmse" and "coverage". These are NaN for a
        fit on EOFs if it is asked for places that it was not trained on. Joint fits have
        such columns for each variable, as "tmin_crps".
    held_out : optional
        Whole fields that no fit has seen, for their mean "log_density".
    predictors : optional
        Those of `truth` and `held_out`, for the fits that have predictors. Without `given`, the
        other fits have nothing to predict `truth` from, and their scores are NaN.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> fields, quick = fs.example_fields(), {"method": "map", "progressbar": False}
    >>> fits = {"full": fs.fit(fields[2:], **quick), "BGL": fs.fit(fields[2:], cov=None, **quick)}
    >>> fs.compare(fits, held_out=fields[:2])["log_density"].idxmax()
    'full'
    """
    if given is not None and truth is None:
        raise ValueError("`given` is for predicting `truth`. Pass that too, or use held_out=.")
    if not any(result._takes_predictors for result in fits.values()):
        conditions.refuse(predictors)
    rows = {}
    for name, result in fits.items():
        row = rows[name] = {"caic": result.caic, "hat_trace": result.hat_trace}
        own = predictors if result._takes_predictors else None
        informed = predictors is None or own is not None or given is not None
        if held_out is not None:
            row["log_density"] = float(result.log_likelihood(held_out, predictors=own).mean())
        if truth is not None and informed and _reaches(result, truth):
            for key, score in result.score(truth, given, predictors=own).items():
                by_name = score if isinstance(score, dict) else {"": score}
                row |= {f"{key}_{k}" if k else str(key): float(x) for k, x in by_name.items()}
    return pd.DataFrame.from_dict(rows, orient="index")


def _reaches(result: Fit, at: FieldsLike) -> bool:
    if result._variables or not isinstance(basis := result.basis, EOFs):
        return True
    try:
        basis(positions_for(result._training, at, "`truth`").points)
    except ValueError:
        return False
    return True
