"""An empirical mean at new places, which takes a fit of its own to the mean as one field."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._data import Fields, Places, Replicates
from .._maps.means import EmpiricalMean, MeanValues
from .._maps.surface import match
from .._prediction import KrigingSystem
from .._prediction.mean_error import KrigedMeanError
from .._small_scale import Markov, Vecchia
from .._threads import single_blas_thread
from .._types import Floats
from . import stages
from .mean_roughness import Residuals, Smoothing, choose_smoothing
from .models import parameter_draws, spaced_models
from .options import Options
from .record import FitResult

_NEIGHBOURS, _SHRINKAGE = "error_neighbours", "error_shrinkage"
"""The `Smoothing` among the figures of the mean's fit. Without them its error is stationary."""


class KrigedMean:
    def __init__(self, mean: EmpiricalMean, owner: FitResult) -> None:
        self._values, self._owner = mean.values, owner

    @cached_property
    def fit(self) -> FitResult | None:
        """Made when it is first needed. None if the mean is flat, as that of anomalies is."""
        owner, values = self._owner, self._values
        if owner.mean_model is not None:
            return owner.mean_model
        if np.nanstd(values) < 1e-5 * np.nanstd(owner.fields.values):
            return None
        field = Fields(values[None], owner.fields.places, Replicates())
        options = Options(mean="constant", precision="levels", method="map")
        if isinstance(markov := owner.small_scale, Markov):
            options = replace(options, engine=Vecchia(markov.neighbours))
        with single_blas_thread():
            fit = stages.run(field, options)
            if field.places.index.ndim > 1:
                fit = _without_idle_nugget(fit, options)
            return _with_local_error(fit)

    def at(self, places: Places) -> MeanValues:
        training, known = self._owner.fields.places, self._values
        index = match(places.geometry, training.points, places.points)
        values = np.where(index >= 0, known[index], np.nan)
        unknown = np.flatnonzero(np.isnan(values) & ~np.isnan(places.points).any(axis=1))
        if not len(unknown) or (fit := self.fit) is None:
            return MeanValues(np.where(np.isnan(values), np.nanmean(known), values))
        system = _system(fit, places.take(unknown))
        kriged = system.predictive(known[None]).moments()
        values[unknown], sd = kriged["mean"][0], kriged["sd"][0]
        factor = self._sd_factor(fit, system.targets, sd**2)
        error = KrigedMeanError(unknown, sd, factor, system.centred(), known)
        return MeanValues(values, error=error)

    def _sd_factor(self, fit: FitResult, points: Floats, variance: Floats) -> Floats:
        if _NEIGHBOURS not in fit.figures:
            return np.ones(len(points))
        smoothing = Smoothing(int(fit.figures[_NEIGHBOURS]), fit.figures[_SHRINKAGE])
        return self._left_out.sd_factor(smoothing, points, variance)

    @cached_property
    def _left_out(self) -> Residuals:
        assert self.fit is not None
        return _residuals(self.fit)


def _without_idle_nugget(fit: FitResult, options: Options) -> FitResult:
    """The fit with next to no nugget, unless the nugget earns its place by the BIC.

    A grid has no close pairs to tell a nugget from a rough field. Its prior then keeps it large,
    and it would be added to the error everywhere between the cells.
    """
    values, residuals = fit.fields.values, _residuals(fit)
    least = float(max(1e-3 * np.median(residuals.variances), 1e-8 * np.nanvar(values)))
    if parameter_draws(fit)["nugget"].item() < 10 * least:
        return fit
    plain = stages.run(fit.fields, replace(options, nugget=least))
    gain = fit.figures["log_likelihood"] - plain.figures["log_likelihood"]
    return fit if gain > np.log(len(residuals.points)) / 2 else plain


def _with_local_error(fit: FitResult) -> FitResult:
    smoothing = choose_smoothing(_system(fit, fit.fields.places), fit.fields.values[0])
    if smoothing is None:
        return fit
    chosen = {_NEIGHBOURS: smoothing.neighbours, _SHRINKAGE: smoothing.shrinkage}
    return replace(fit, figures=fit.figures | chosen)


def _residuals(fit: FitResult) -> Residuals:
    return Residuals.of(_system(fit, fit.fields.places), fit.fields.values)[0]


def _system(fit: FitResult, at: Places) -> KrigingSystem:
    """From the training places to `at`, under the fit to the mean."""
    assert not isinstance(fit.mean, EmpiricalMean)
    return KrigingSystem.of(spaced_models(fit, fit.mean.at, 1), fit.fields.places, at)
