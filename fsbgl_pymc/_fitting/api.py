"""The whole method in one call, and the comparison of fits."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._bases import EOFs
from .._data import read_fields
from .._pymc import Covariance
from .._pymc.inference.laplace import laplace_warning
from .._types import warn
from . import stages, storage
from .options import Options
from .result import Fit


def fit(
    fields: Any,
    *,
    basis: Any = "auto",
    cov: Covariance | str | None = "auto",
    nugget: Any = None,
    penalty: Any = "cv",
    mean: Any = "empirical",
    scale: Any = "auto",
    method: str = "laplace",
    precision: Any = "graph",
    errors: Any = None,
    max_support: float | None = None,
    weight_by_distance: bool = False,
    rounds: int = 0,
    bootstrap: int = 0,
    engine: str = "auto",
    unit: str | None = None,
    draws: int = 1000,
    tune: int = 200,
    chains: int = 2,
    random_seed: int | np.random.Generator | None = None,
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
    basis : "auto", callable or None
        A function from (n, 2) points to an (n, J) matrix. None gives stationary kriging.
    cov : "auto", Covariance or None
        "auto" is `TaperedMatern()`. None leaves only the nugget: the basis graphical lasso.
    nugget : float or distribution, optional
        The variance of the noise. Like a covariance parameter, it has a default prior.
    penalty : "cv", "caic", float or (J, J) array
        A number is the paper's lambda, and "caic" its rule for choosing one. "cv" tunes an
        adaptive lasso on held-out blocks of replicates.
    mean : "empirical", "constant", float, DataArray, callable or Regression
        "constant" and a `Regression` are estimated by generalised least squares. A field, such
        as a fine climatology, is interpolated where it has no value of its own.
    scale : "auto", None, DataArray, callable or Regression
        A factor on the small-scale sd at each place. "auto" learns one, as far as held-out
        replicates bear it out. None is the paper's stationary small scale.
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
    engine : {"auto", "zonal", "banded", "cholmod", "dense"}
    unit : {"degrees", "km"}, optional
        The unit of distance on the sphere.
    draws, tune, chains : int
        Laplace draws in all; or NUTS draws and tuning steps for each chain, and chains.
    random_seed, progressbar
    checkpoint : callable, optional
        Called with a usable fit after each stage but the last, so that it can be saved.

    Examples
    --------
    >>> result = fit(coarse)  # doctest: +SKIP
    >>> result.predict(fine_grid, given=new_coarse)  # doctest: +SKIP
    """
    options = Options(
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
    finished = None if checkpoint is None else lambda record: checkpoint(Fit(record))
    record = stages.run(read_fields(fields, unit), options, finished)
    if message := laplace_warning(record.groups["posterior"]):
        warn(message)
    return Fit(record)


def load(
    path: str | os.PathLike[str],
    *,
    basis: Any = None,
    cov: Covariance | None = None,
    functions: Sequence[Callable[..., Any]] = (),
) -> Fit:
    """Open a fit that `Fit.save` wrote.

    Parameters
    ----------
    basis, cov, functions : optional
        The file holds no code. If the fit used a basis or a covariance of your own, or functions
        of points for its mean, scale or covariates, pass them again. They are checked against
        values that the file holds.
    """
    return Fit(storage.read(path, basis, cov, functions))


def compare(
    fits: Mapping[str, Fit], truth: Any = None, given: Any = None, *, held_out: Any = None
) -> pd.DataFrame:
    """A table with a row for each fit.

    Parameters
    ----------
    fits : mapping
        Fits to the same fields, by name. They give the columns "caic" and "hat_trace".
    truth, given : optional
        As in `Fit.score`, for "crps", "median_crps", "rmse" and "coverage". These are NaN for a
        fit on EOFs if it is asked for places that it was not trained on.
    held_out : optional
        Whole fields that no fit has seen, for their mean "log_density".
    """
    if given is not None and truth is None:
        raise ValueError("`given` is for predicting `truth`. Pass that too, or use held_out=.")
    rows = {}
    for name, result in fits.items():
        row = rows[name] = {"caic": result.caic, "hat_trace": result.hat_trace}
        if held_out is not None:
            row["log_density"] = float(result.log_likelihood(held_out).mean())
        if truth is not None and (not isinstance(result.basis, EOFs) or _reaches(result, truth)):
            row |= result.score(truth, given)
    return pd.DataFrame.from_dict(rows, orient="index")


def _reaches(result: Fit, at: Any) -> bool:
    try:
        result.basis(result._places(at, "`truth`").points)
    except ValueError:
        return False
    return True
