"""A fit on predictors: the regression first, and then the spatial model of what that leaves."""

from dataclasses import replace

import numpy as np

from .._aliases import DistanceUnit
from .._data import Fields, check_training, neighbours, read_fields, units
from .._data.directions import direction_notes
from .._data.limits import require_values
from .._data.pairing import Series
from .._mean.estimates import GivenMean, departures, first_mean
from .._mean.predictors import Choice, Readings, Training, Variable, neighbourhoods
from .._mean.predictors.climate import Climate
from .._mean.predictors.detail import cells_with_detail
from .._mean.predictors.terms import MeanCycle
from .._prediction import predictor_inputs
from .._threads import single_blas_thread
from .._types import Floats
from .long import Stream, refit_regression
from .map_models import with_regression_model
from .models import kriged
from .options import Options
from .pairing import SIDES, Pairing
from .progress import Report
from .record import PredictorFit

_LITTLE_EXPLAINED = 0.02


def read_paired(pairing: Pairing, unit: DistanceUnit | None) -> tuple[Fields, Training, list[str]]:
    """The replicates that have both, and what to tell the user of the others."""
    fine, paired, layers, steps = pairing.fields, pairing.series, pairing.layers, pairing.steps
    sides, count, notes = pairing.sides, len(layers), list(pairing.notes)
    fields = read_fields(fine.array, unit)
    check_training(fields)
    points, used = fields.places.points, ~np.isnan(fields.values).all(axis=0)
    readings = Readings([], {side: [] for side in sides}, [], neighbours.when([*paired, fine]))
    variables, columns, detailed, climates = list[Variable](), [], {}, []
    for position, ((k, levels), one) in enumerate(zip(layers, paired, strict=False)):
        what = f"{one.what} at {', '.join(map(str, levels))}" if levels else one.what
        require_values(one.array.size, f"The array of {what}")
        cells, read = predictor_inputs.stored(fields, one, None)
        own_units, values = units.stated(one.array.attrs.get("units")), read(cells.values)
        whole = Variable.of(k, levels, what, own_units, read.places, values, steps[position])
        variable, members = neighbourhoods(whole, count, points[used])
        columns.append(members + sum(len(earlier.cells) for earlier in variables))
        variables.append(variable)
        readings.now.append(values[:, variable.cells])
        for side, other in zip(sides, paired[position + count :: count], strict=True):
            readings.neighbours[side].append(_neighbour(fields, other, variable))
        if (finer := cells_with_detail(whole, points[used])) is not None:
            detailed[position] = finer
            readings.fine.append(values[:, finer.cells])
        climates.append(Climate.of(read.places, values, readings.when, whole.skewed))
        own = Fields(values, read.places, fields.replicates, one.array.name, one.array.attrs)
        notes += direction_notes(own, f"The values of {what}")
    table = np.zeros((len(points), sum(x.shape[1] for x in columns)), np.int32)
    table[used], names = np.hstack(columns), tuple(x.name for x in pairing.predictors)
    training = Training(names, tuple(variables), table, detailed, readings, tuple(climates))
    return fields, training, notes


def _neighbour(fields: Fields, shifted: Series, variable: Variable) -> Floats:
    cells, read = predictor_inputs.stored(fields, shifted, None)
    values = read(cells.values)[:, variable.cells]
    return np.where(neighbours.found(shifted)[:, None], values, np.nan)


def regress(
    fields: Fields,
    training: Training,
    options: Options,
    choice: Choice | None = None,
    further: bool = True,
) -> tuple[PredictorFit, Choice]:
    """Without a `choice`, held-out blocks make one, which has `further` terms if those pay.

    A cycle of the mean comes off the fields and the predictors alike, which gives the slopes of
    their joint regression (Frisch, Waugh and Lovell). Otherwise they would learn the cycle.
    """
    mean, response, cycle = first_mean(options.mean, fields, options.time)[0], fields, None
    if mean.cycle is not None:
        response, design = replace(fields, values=departures(mean, fields)), mean.cycle.design
        cycle = MeanCycle(design(fields.replicates, "the fields"), design.smooth_functions())
    levels = None if isinstance(mean, GivenMean) else fields.values - response.values
    regression, inputs, choice = training.regress(response, cycle, levels, choice, further)
    assert inputs.regression is not None
    return PredictorFit(regression, fields, inputs.regression, inputs.detail), choice


@single_blas_thread()
def take_off(
    fields: Fields,
    training: Training,
    options: Options,
    stream: Stream | None = None,
    report: Report = lambda *_: None,
) -> tuple[Fields, PredictorFit, list[str]]:
    """The fields less their held-out regression, that regression, and what to tell the user.

    If the fields are a sample, the slopes are those of the whole `stream`.
    """
    (found, choice), notes = regress(fields, training, options), list[str]()
    if stream is not None:
        found = refit_regression(found, choice, training.readings, stream, options, report)
    regression, held_out = found.regression, found.held_out
    for variable, x in zip(regression.variables, training.readings.now, strict=True):
        notes += variable.gap_notes(x, "which were dropped")
    if regression.explained < _LITTLE_EXPLAINED:
        notes.append(
            "The predictors explain next to nothing of the fields on held-out replicates. Check "
            "that they cover the same region, and that a label means the same weather in both."
        )
    if choice.sides == SIDES[:1]:
        notes.append(
            "The predictors fit the fields of one step earlier better than those of their own "
            "labels. So this is taken for a forecast, which may not use the predictors' next time. "
            "If it is not one, check that a label means the same time in both."
        )
    if not np.isnan(fields.values[:, ~regression.known]).all():  # short records
        found = with_regression_model(found)
        assert found.model is not None
        term = kriged(found.model, found.model.fields.values)
        held_out = term.interpolation(fields.places)(held_out)
    return replace(fields, values=fields.values - held_out - found.detail_values()), found, notes
