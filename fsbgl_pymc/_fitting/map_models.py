"""The spatial models that krige a mean's terms to new places. Each is a small fit of its own."""

from dataclasses import replace

import numpy as np

from .._data import Fields, Places, Replicates
from .._mean.cycles import Harmonics
from .._mean.estimates import EmpiricalMean
from .._small_scale import Markov, Vecchia
from .._threads import single_blas_thread
from .._types import Floats
from . import stages
from .mean_roughness import Residuals, choose_smoothing
from .models import kriged, medians, sample_of
from .options import Options
from .record import FitResult, PredictorFit

_FIELDS = 20
"""A term that differs between fields has its model fitted to so many of them."""


@single_blas_thread()
def with_map_models(record: FitResult) -> FitResult:
    """With any that it lacks."""
    if record.margins is not None:
        return record.with_each_margin(with_map_models)
    mean, places = record.mean, record.fields.places
    if record.predictors is not None:
        record = replace(record, predictors=with_regression_model(record.predictors))
    if not isinstance(mean, EmpiricalMean):
        return record
    if mean.cycle and isinstance(mean.cycle.design, Harmonics) and record.cycle_model is None:
        dates = mean.cycle.design(record.fields.replicates, "the fields")
        sample = sample_of(dates, _FIELDS) @ mean.cycle.maps
        record = replace(record, cycle_model=_of_fields(sample, places))
    # That of anomalies is flat, and needs no model.
    flat = np.nanstd(mean.values) < 1e-5 * np.nanstd(record.fields.values)
    if flat or record.mean_model is not None:
        return record
    return replace(record, mean_model=_of_level(mean.values, record))


def with_regression_model(found: PredictorFit) -> PredictorFit:
    if found.model is not None:
        return found
    return replace(found, model=_of_fields(sample_of(found.held_out, _FIELDS), found.fields.places))


def _of_fields(sample: Floats, places: Places) -> FitResult:
    """It is stationary, so that kriging is linear."""
    options = Options(mean=0.0, scale=None, precision="levels", method="map")
    return stages.run(Fields(sample, places, Replicates(("replicate",), sample.shape[:1])), options)


def _of_level(values: Floats, owner: FitResult) -> FitResult:
    field = Fields(values[None], owner.fields.places, Replicates())
    options = Options(mean="constant", precision="levels", method="map")
    if isinstance(markov := owner.small_scale, Markov):
        options = replace(options, engine=Vecchia(markov.neighbours))
    fit = stages.run(field, options)
    if field.places.index.ndim > 1:
        fit = _without_idle_nugget(fit, options)
    model = kriged(fit, field.values).model
    return replace(fit, smoothing=choose_smoothing(model, field.places, values))


def _without_idle_nugget(fit: FitResult, options: Options) -> FitResult:
    """The fit with next to no nugget, unless the nugget earns its place by the BIC.

    A grid has no close pairs to tell a nugget from a rough field. Its prior then keeps it large,
    and it would be added to the error everywhere between the cells.
    """
    values = fit.fields.values
    (residuals,) = Residuals.of(kriged(fit, values).model, fit.fields.places, values)
    least = float(max(1e-3 * np.median(residuals.variances), 1e-8 * np.nanvar(values)))
    if medians(fit)["nugget"] < 10 * least:
        return fit
    plain = stages.run(fit.fields, replace(options, nugget=least))
    gain = fit.figures["log_likelihood"] - plain.figures["log_likelihood"]
    return fit if gain > np.log(len(residuals.points)) / 2 else plain
