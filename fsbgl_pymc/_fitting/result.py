"""A finished fit."""

import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._algebra import Model
from .._bases.basis import BasisFunction
from .._data import Places
from .._maps.maps import Constant
from .._maps.means import EmpiricalMean, GivenMean, MeanValues, RegressionMean
from .._maps.transform import Transform
from .._prediction import Assessor, KrigingSystem, Predictor
from .._prediction.fitted import Use
from .._pymc import Covariance, compat
from .._types import Floats
from . import concerns, report, storage
from .kriged_cycle import KrigedCycle
from .kriged_mean import KrigedMean
from .models import models_at, parameter_draws, spaced_models
from .predictors import KrigedRegression
from .record import FitResult
from .refinement import refined
from .terrain_effects import terrain_effects

if TYPE_CHECKING:
    from arviz import InferenceData


class Fit(Predictor, Assessor):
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

    _regressed: KrigedRegression | None
    _cyclic: KrigedCycle | None

    def __init__(self, record: FitResult) -> None:
        self._record, self._training, mean = record, record.fields, record.mean
        self._mean = KrigedMean(mean, record) if isinstance(mean, EmpiricalMean) else mean
        self._regressed = KrigedRegression(record.predictors) if record.predictors else None
        self._transformed, self._clock = record.transformed, record.clock
        self._cyclic = None if mean.cycle is None else KrigedCycle(mean.cycle, record)

    def __repr__(self) -> str:
        return report.describe(self._record)

    @cached_property
    def idata(self) -> "xr.DataTree | InferenceData":
        """The posterior of the estimated small-scale parameters, for ArviZ."""
        return compat.inference_data(self._record.groups)

    @property
    def fields(self) -> xr.DataArray:
        """The training fields; with predictors, those that could be paired with them."""
        record = self._record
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
        storage.write(self._whole_record(), path)

    def _whole_record(self) -> FitResult:
        """With the fits that krige a mean and a regression, so a loaded fit need not make them."""
        record = self._record
        if self._regressed is not None:
            record = replace(record, predictors=self._regressed.whole_record())
        if self._cyclic is not None and self._cyclic.offset is not None:
            record = replace(record, cycle_model=self._cyclic.offset.model)
        if isinstance(self._mean, KrigedMean):
            return replace(record, mean_model=self._mean.fit)
        return record

    @cached_property
    def _draws(self) -> dict[str, Floats]:
        return parameter_draws(self._record)

    def _models(self, count: int) -> list[Model]:
        return spaced_models(self._record, self._mean_at, count)

    def _mean_at(self, places: Places) -> MeanValues:
        mean = self._mean.at(places)
        if self._cyclic is not None and self._cyclic.offset is not None:
            mean = self._cyclic.offset.add_error(mean, places)
        return mean if self._regressed is None else self._regressed.add_error(mean, places)

    def _median_model(self) -> Model:
        """The model at `parameters`, about a mean of 0."""
        zero = GivenMean(Constant(0.0))
        return models_at(self._record, zero.at, [self.parameters], [self.precision])[0]

    def _refined(self, system: KrigingSystem, middle: Model, use: Use) -> KrigingSystem:
        return refined(self._record, system, middle, use)
