"""A finished fit."""

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from .._bases.basis import BasisFunction
from .._maps.transform import Transform
from .._mean.estimates import RegressionMean
from .._model import Model
from .._model.model import Mean
from .._prediction import Predictor
from .._prediction.adjustment import adjust
from .._prediction.predictor_inputs import PredictorsLike
from .._pymc import Covariance, compat
from .._pymc.criticism import Criticised
from .._recent import Recent
from .._threads import single_blas_thread
from .._types import Floats
from . import concerns, report, storage
from .map_models import with_map_models
from .models import mean_of, models_of, scalar_draws
from .pymc_model import knows_priors, last_stage
from .record import FitResult
from .terrain_effects import terrain_effects

if TYPE_CHECKING:
    from arviz import InferenceData


class Fit(Predictor, Criticised):
    """What `fit` and `load` return. Print it for a summary, with any warnings.

    Parameters
    ----------
    record
        What the stages found. Only `fit` and `load` make one.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), method="map", progressbar=False)
    >>> list(fit.parameters)
    ['variance', 'support', 'range', 'smoothness', 'nugget']
    """

    def __init__(self, record: FitResult) -> None:
        super().__init__(record.fields, record.clock)
        self._record, cycle = record, record.mean.cycle
        self._regressed, self._transformed = record.predictors, record.transformed
        self._whole = record.whole
        self._observed = None if record.family is None else record.family.observed
        self._dates = None if cycle is None else cycle.design
        self._season_name = None if self._dates is None else self._dates.name
        self._recent, self._laws = Recent[list[Model]](2), Recent(1)

    def __reduce__(self) -> tuple[type, tuple[FitResult]]:
        """It pickles without what it has worked out since."""
        return type(self), (self._record,)

    def _of_sample(self) -> Self:
        return type(self)(self._record.of_sample()) if self._record.is_sampled else self

    def __repr__(self) -> str:
        return report.describe(self._record)

    @cached_property
    def idata(self) -> "xr.DataTree | InferenceData":
        """The posterior of the estimated small-scale parameters, for ArviZ."""
        return compat.inference_data(self._record.groups)

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model of the last stage: D's parameters, with Q, the mean and the scale held."""
        return last_stage(self._record)

    @property
    def fields(self) -> xr.DataArray:
        """The training fields; with predictors, those that could be paired with them."""
        record = self._record
        if record.whole is not None:
            return record.whole.arrays()[0].copy(deep=False)
        return (record.transformed or record.predictors or record).fields.to_xarray()

    @property
    def terrain(self) -> pd.DataFrame:
        """By map: the mean's "slope", its "slope_error", and the replicates' "slope_spread"."""
        return terrain_effects(self._record)

    @property
    def transform(self) -> Transform | None:
        """The transform, with its estimated power; or None."""
        return None if self._transformed is None else self._transformed.link.as_transform()

    @property
    def basis(self) -> BasisFunction | None:
        """The basis as it was sized to the data, a function of (n, 2) points; or None."""
        return None if self._record.basis is None else self._record.basis.function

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
        """Every small-scale parameter, and any "phi": its posterior median, or its fixed value."""
        return {name: float(np.median(draws)) for name, draws in self._draws.items()}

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
        """The conditional AIC on the training fields; NaN with both `time` and many gaps."""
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
        return concerns.concerns(self._record)

    @single_blas_thread()
    def adjust(
        self, predictors: PredictorsLike, *, reference: PredictorsLike
    ) -> xr.DataArray | xr.Dataset | list[xr.DataArray]:
        """Take a climate model's run to the grids and the climate of the training predictors.

        At each cell, the `reference` shows how the model's seasonal mean and sd differ from the
        training's, and that difference is taken out. The run's slow change from the reference is
        kept as it is. An amount such as rain has its quantiles matched instead, and keeps its
        relative change (detrended quantile mapping).

        Parameters
        ----------
        predictors
            The run, under the names of the training predictors, on any grid, in any units and
            calendar. It may have further dimensions, such as an ensemble's members.
        reference
            The same model's run for about the years of the training. A member that both have is
            adjusted by its own reference, and any other members are pooled.

        Returns
        -------
        xarray.DataArray, xarray.Dataset or list
            Whichever `predictors` was, to be passed as `predictors=`. It is lazy if either run is
            chunked with Dask.

        Examples
        --------
        >>> import fsbgl_pymc as fs
        >>> fine = fs.example_fields(count=60)
        >>> coarse = fine.coarsen(lat=3, lon=3).mean()
        >>> fit = fs.fit(fine, predictors=coarse, basis=None, method="map", progressbar=False)
        >>> historical = 1.5 * coarse - 140  # a model that is too warm, and varies too much
        >>> scenario = fit.adjust(historical + 3, reference=historical)
        >>> round(float(scenario.mean() - coarse.mean()), 2)
        3.0
        """
        if (regressed := self._regressed) is None:
            raise ValueError(
                "This model was fitted without predictors, so there is no climate to adjust a run "
                "to. Fit with a reanalysis, say, as `predictors`."
            )
        return adjust(self._training, regressed.regression, predictors, reference)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all that prediction needs to one NetCDF file, which `load` reads.

        Parameters
        ----------
        path
            A file that is already there is replaced only once the new one is whole.

        Examples
        --------
        >>> import tempfile, fsbgl_pymc as fs
        >>> fit = fs.fit(fs.example_fields(), mean="constant", method="map", progressbar=False)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        """
        storage.write(self._whole_record, path)

    @cached_property
    def _whole_record(self) -> FitResult:
        """Only the checkpoint of a fit that was cut short can lack the models of its mean."""
        return with_map_models(self._record)

    @cached_property
    def _mean(self) -> Mean:
        return mean_of(self._whole_record)

    @cached_property
    def _draws(self) -> dict[str, Floats]:
        return scalar_draws(self._record)

    def _models(self, count: int) -> list[Model]:
        return self._recent.get(count, lambda: models_of(self._record, self._mean, count))

    def _sampled_groups(self) -> dict[str, xr.Dataset]:
        return self._record.groups

    def _sampled_models(self, count: int) -> list[Model]:
        parametric = replace(
            self._record,
            local=None,
            dynamics=None,
            spells=None,
            rehearsed=False,
            resampled=np.empty(0),
        )
        return models_of(parametric, self._mean, count)

    def _prior_model(self) -> pm.Model | None:
        return self.model if knows_priors(self._record) else None
