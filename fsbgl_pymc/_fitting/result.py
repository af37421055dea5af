"""A finished fit."""

import os
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._bases import Basis
from .._data import Fields, Places, Replicates
from .._maps.means import EmpiricalMean, GivenMean, RegressionMean, anomalies
from .._maps.surface import match
from .._prediction import KrigingSystem, MeanError, Predictor, SiteValues
from .._prediction.calibration import calibrate
from .._pymc import Covariance, compat
from .._pymc.covariances import evaluate
from .._pymc.posterior import posterior_draws, spaced
from .._small_scale import Kernel, Lags, affordable_support
from .._types import Floats
from . import report, stages, storage
from .options import Options
from .record import FitResult
from .scale import LearnedScale


class Fit(Predictor):
    """What `fit` and `load` return. Print it for a summary, with any warnings."""

    def __init__(self, record: FitResult) -> None:
        self._record = record

    def __repr__(self) -> str:
        return report.describe(self._record)

    @cached_property
    def idata(self) -> Any:
        """The posterior of the estimated small-scale parameters, for ArviZ."""
        return compat.inference_data(self._record.groups)

    @property
    def fields(self) -> xr.DataArray:
        """The training fields."""
        return self._record.fields.to_xarray()

    @property
    def basis(self) -> Any:
        """The basis as it was sized to the data, a function of (n, 2) points; or None."""
        return None if self._basis is None else self._basis.function

    @property
    def precision(self) -> Floats:
        """Q, the J x J precision of the basis coefficients."""
        return self._record.precision

    @property
    def penalty(self) -> float | Floats | None:
        """The penalty that was given or chosen, or None if Q is not a learned graph."""
        return self._record.penalty

    @property
    def path(self) -> pd.DataFrame:
        """Each penalty that was tried, with its edges and its held-out score or cAIC."""
        return pd.DataFrame(self._record.path)

    @property
    def parameters(self) -> dict[str, float]:
        """Every small-scale parameter: its posterior median, or its fixed value."""
        return {name: float(np.median(values)) for name, values in self._draws.items()}

    @property
    def cov(self) -> Covariance | None:
        """The small-scale covariance at `parameters`."""
        cov = self._record.cov
        return None if cov is None else cov.with_parameters(self.parameters)

    @property
    def scale(self) -> xr.DataArray:
        """The factor on the small-scale and the noise sd at each training place."""
        places, scale = self._training.places, self._record.scale
        sd = None if scale is None else scale(places)
        return places.wrap(np.ones(len(places)) if sd is None else sd, name="scale")

    @property
    def regression(self) -> pd.DataFrame | None:
        """The "estimate" and "sd" of a regression mean's intercept and slopes, if it is one."""
        if not isinstance(self._record.mean, RegressionMean):
            return None
        values, covariance = self._record.mean.natural()
        names = [
            getattr(x, "name", k) for k, x in enumerate(self._record.mean.design.covariates, 1)
        ]
        return pd.DataFrame(
            {"estimate": values, "sd": np.sqrt(covariance.diagonal())}, ["intercept", *names]
        )

    @property
    def caic(self) -> float:
        """The conditional AIC on the training fields."""
        return self._record.figures["caic"]

    @property
    def hat_trace(self) -> float:
        """The trace of the hat matrix: the degrees of freedom that the basis uses."""
        return self._record.figures["hat_trace"]

    @property
    def edge_stability(self) -> Floats:
        """For each entry of Q, the share of the bootstrap's estimates in which it is not 0."""
        if not len(self._record.resampled):
            raise ValueError("This fit has no bootstrap of Q. Fit with bootstrap=20, say.")
        return (self._record.resampled != 0).mean(axis=0)

    @property
    def warnings(self) -> list[str]:
        """The warnings that `print` shows."""
        return report.concerns(self._record)

    @cached_property
    def _draws(self) -> dict[str, Floats]:
        record = self._record
        drawn = posterior_draws(record.groups["posterior"])
        total = len(next(iter(drawn.values()), [None]))
        given = ({} if record.cov is None else record.cov.parameters) | {"nugget": record.nugget}
        return {k: drawn[k] if v is None else np.full(total, v) for k, v in given.items()}

    def _chosen(self, count: int) -> list[dict[str, float]]:
        """The parameters of each component. A bootstrap adds components even to a single mode."""
        rows = spaced(len(self._draws["nugget"]), count)
        rows *= (
            min(count, len(self._record.resampled))
            if len(rows) == 1 and len(self._record.resampled)
            else 1
        )
        return [{name: float(values[row]) for name, values in self._draws.items()} for row in rows]

    @property
    def _training(self) -> Fields:
        return self._record.fields

    @property
    def _basis(self) -> Basis | None:
        return self._record.basis

    @property
    def _engine(self) -> str:
        return "auto" if self._record.engine == "zonal" else self._record.engine

    @property
    def _inflation(self) -> float:
        mean = self._record.mean
        return 1 + 1 / mean.count if isinstance(mean, EmpiricalMean) else 1.0

    def _shared_terms(self, count: int) -> list[tuple[Kernel, Floats]]:
        cov, chosen, resampled = self._record.cov, self._chosen(count), self._record.resampled
        precisions = resampled if len(resampled) and count > 1 else [self.precision]
        if cov is None:
            lags = Lags.covering(0.0)
            kernels = [Kernel(lags, np.zeros(len(lags.distances)), 0.0)] * len(chosen)
        else:
            supports = [max(t.support for t in cov.with_parameters(p).terms) for p in chosen]
            lags = Lags.covering(max(supports))
            values = evaluate(cov, chosen, lags.distances, self._training.places.geometry)
            kernels = [Kernel(lags, *pair) for pair in zip(values, supports, strict=True)]
        return [(kernel, precisions[i % len(precisions)]) for i, kernel in enumerate(kernels)]

    def _local_terms(self, places: Places, count: int, observed: bool) -> list[SiteValues]:
        scale, errors = self._record.scale, self._record.errors
        local = replace(self._mean_at(places), scale=None if scale is None else scale(places))
        if observed and errors is not None:
            local = replace(local, measurement=errors(places) ** 2)
        if isinstance(scale, LearnedScale):
            local = replace(local, sd_inflation=scale.sd_inflation(places))
        return [replace(local, nugget=np.array(p["nugget"])) for p in self._chosen(count)]

    def _mean_at(self, places: Places) -> SiteValues:
        mean, unset = self._record.mean, np.array(0.0)
        if isinstance(mean, GivenMean):
            return SiteValues(mean.map(places), unset)
        if isinstance(mean, RegressionMean):
            design = mean.design(places)
            loadings = (design @ np.linalg.cholesky(mean.covariance)).T
            return SiteValues(design @ mean.coefficients, unset, loadings=loadings)
        training = self._training.places
        index = match(places.geometry, training.points, places.points)
        values = np.where(index >= 0, mean.values[index], np.nan)
        unknown = np.flatnonzero(np.isnan(values))
        if not len(unknown) or (model := self._mean_model) is None:
            return SiteValues(np.where(np.isnan(values), np.nanmean(mean.values), values), unset)
        problem = model._problem(training, places.take(unknown), 1)
        (kriged,) = problem.gaussians(mean.values[None])
        values[unknown] = kriged.mean[0]
        error = MeanError(unknown, kriged.sd[0] ** 2, problem.centred(), 0 * mean.values[None])
        return SiteValues(values, unset, mean_error=error)

    @cached_property
    def _mean_model(self) -> "Fit | None":
        """A fit to the empirical mean as one field. None if that is flat, as for anomalies."""
        record, mean = self._record, self._record.mean
        if record.mean_model is not None:
            return Fit(record.mean_model)
        if not isinstance(mean, EmpiricalMean):
            return None
        if np.nanstd(mean.values) < 1e-5 * np.nanstd(record.fields.values):
            return None
        field = Fields(mean.values[None], record.fields.places, Replicates())
        options = Options(mean="constant", precision="levels", scale=None, method="map")
        # A bound that the user raised holds for the mean too, which varies over longer distances.
        bound = max(term.max_support or 0 for term in record.cov.terms) if record.cov else 0
        points = field.places.points[~np.isnan(mean.values)]
        if bound > affordable_support(field.places.geometry, points, zonal=True):
            options = replace(options, max_support=bound)
        return Fit(stages.run(field, options))

    def _refine(self, problem: KrigingSystem) -> KrigingSystem:
        """With a learned scale, correct the kriging by its errors on the training fields."""
        record = self._record
        if not isinstance(record.scale, LearnedScale):
            return problem
        return calibrate(
            problem, record.fields.places.points, anomalies(record.mean, record.fields)[0]
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that prediction needs to one NetCDF file, which `load` reads.

        A file that is already there is replaced only once the new one is whole.
        """
        model = self._mean_model
        storage.write(replace(self._record, mean_model=model._record if model else None), path)
