"""The whole method in one call, and the comparison of fits."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import cast

import pandas as pd
from numpy.typing import ArrayLike

from .._aliases import BasisLike, DistanceUnit, FieldsLike, MapLike, PenaltyLike, Seed
from .._bases import EOFs
from .._bases.basis import BasisFunction
from .._data import read_fields
from .._maps.terrain import TerrainLike, as_coordinates, named, with_terrain
from .._maps.transform import TransformLike, as_transform
from .._mean.estimates import EmpiricalMean, MeanLike
from .._prediction import conditions
from .._prediction.inputs import positions_for
from .._prediction.predictor_inputs import PredictorsLike
from .._pymc import Covariance
from .._pymc.covariances import Parameter
from .._pymc.matern_family import CovarianceLike
from .._small_scale import EngineLike
from .._types import Floats, warn
from . import concerns, progress, stages, storage
from .latent import in_own_units, latent_fields
from .map_models import with_map_models
from .options import Method, Options, PrecisionLike, ScaleLike
from .order import as_given, in_time_order
from .predictors import read_paired, take_off
from .record import FitResult
from .result import Fit


def fit(
    fields: FieldsLike,
    *,
    predictors: PredictorsLike | None = None,
    terrain: TerrainLike | None = None,
    transform: TransformLike = None,
    time: str | None = None,
    basis: BasisLike = "auto",
    cov: CovarianceLike = "auto",
    nugget: Parameter = None,
    penalty: PenaltyLike = "cv",
    mean: MeanLike = "empirical",
    scale: ScaleLike = "auto",
    method: Method = "laplace",
    precision: PrecisionLike = "graph",
    errors: MapLike | None = None,
    max_support: float | None = None,
    weight_by_distance: bool = False,
    rounds: int = 0,
    bootstrap: int = 0,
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
    fields : xarray.DataArray
        Every dimension that is not spatial counts replicates. NaN is a missing value.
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
    time : str, optional
        The dimension along which replicates follow each other, as an autoregression whose
        coefficient is the parameter "phi". Steps may be uneven. Other dimensions, such as an
        ensemble's, stay independent. Predictions then use the fields before and after.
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
        places, unless an exact engine is named. None is the paper's stationary small scale.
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
    options = Options(
        time=time,
        basis=basis,
        cov=cov,
        nugget=nugget,
        penalty=penalty,
        mean=mean,
        scale=scale,
        method=method,
        precision=precision,
        errors=errors,
        max_support=max_support,
        weight_by_distance=weight_by_distance,
        rounds=rounds,
        bootstrap=bootstrap,
        engine=engine,
        draws=draws,
        tune=tune,
        chains=chains,
        random_seed=random_seed,
        progressbar=progressbar,
    )
    transform, rasters = as_transform(transform), named(terrain)
    fields = as_coordinates(fields, list(rasters))
    if predictors is None:
        data, paired, notes = read_fields(fields, unit), None, list[str]()
    else:
        data, paired, notes = read_paired(fields, predictors, unit)
    in_order, rows = in_time_order(with_terrain(data, rasters), time)
    data, replicates, transformed, regression = in_order, data.replicates, None, None
    paired = paired and paired.take(rows)
    if transform is not None:
        data, transformed = latent_fields(data, transform, options, paired)
    censored = None if transformed is None else stages.Censored.of(data, transformed)
    notes += concerns.about_input(data, transform, transformed)
    if paired is not None:
        with progress.stage("Regression on the predictors", progressbar):
            data, regression, more = take_off(data, paired, options)
        notes += more
    for note in notes:
        warn(note)

    def whole(record: FitResult) -> FitResult:
        record = replace(record, predictors=regression, notes=(*notes, *record.notes))
        return record if transformed is None else in_own_units(record, transformed)

    def finished(record: FitResult) -> None:
        if checkpoint is not None:
            checkpoint(Fit(as_given(whole(record), rows, replicates)))

    record = whole(stages.run(data, options, checkpoint and finished, censored))
    if regression is not None or isinstance(record.mean, EmpiricalMean):
        with progress.stage("Model of the mean", progressbar):
            record = with_map_models(record)
    record = as_given(record, rows, replicates)
    for message in concerns.urgent(record):
        warn(message)
    return Fit(record)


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
    return Fit(with_map_models(storage.read(path, basis, cov, functions)))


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
        fit on EOFs if it is asked for places that it was not trained on.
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
    if not any(result._regressed for result in fits.values()):
        conditions.refuse(predictors)
    rows = {}
    for name, result in fits.items():
        row = rows[name] = {"caic": result.caic, "hat_trace": result.hat_trace}
        own = predictors if result._regressed else None
        informed = predictors is None or own is not None or given is not None
        if held_out is not None:
            row["log_density"] = float(result.log_likelihood(held_out, predictors=own).mean())
        if truth is not None and informed and _reaches(result, truth):
            row |= cast(dict[str, float], result.score(truth, given, predictors=own))
    return pd.DataFrame.from_dict(rows, orient="index")


def _reaches(result: Fit, at: FieldsLike) -> bool:
    if not isinstance(basis := result.basis, EOFs):
        return True
    try:
        basis(positions_for(result._training, at, "`truth`").points)
    except ValueError:
        return False
    return True
