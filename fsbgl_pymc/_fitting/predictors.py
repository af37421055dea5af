"""A fit on predictors: the regression first, and then the spatial model of what that leaves."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .._aliases import DistanceUnit, FieldsLike
from .._data import Fields, check_training, read_fields, units
from .._data.directions import direction_notes
from .._data.limits import require_values
from .._data.pairing import pair
from .._mean.estimates import departures, first_mean
from .._mean.predictors import Variable, regress
from .._prediction import predictor_inputs
from .._prediction.predictor_inputs import PredictorsLike
from .._threads import single_blas_thread
from .._types import Floats, Ints
from .map_models import with_regression_model
from .models import kriged
from .options import Options
from .record import PredictorFit

_LITTLE_EXPLAINED = 0.02


@dataclass(frozen=True, eq=False)
class Predictors:
    """Those of the training, paired with its fields."""

    names: list[Hashable]
    variables: list[Variable]
    values: list[Floats]

    def take(self, rows: Ints) -> "Predictors":
        return replace(self, values=[values[rows] for values in self.values])

    def regress(
        self, fields: Fields, options: Options, penalty: float | None = None
    ) -> PredictorFit:
        """Without a `penalty`, held-out blocks choose one.

        A cycle of the mean comes off the fields and the predictors alike, which gives the slopes
        of their joint regression (Frisch, Waugh and Lovell). Otherwise they would learn the cycle.
        """
        mean, response = first_mean(options.mean, fields, options.time)[0], fields
        if mean.cycle is not None:
            response = replace(fields, values=departures(mean, fields))
        cycle = None if mean.cycle is None else mean.cycle.design
        found = regress(response, self.names, self.variables, self.values, cycle, penalty)
        return PredictorFit(found[0], fields, found[1])


def read_paired(
    source: FieldsLike | Fields, predictors: PredictorsLike, unit: DistanceUnit | None
) -> tuple[Fields, Predictors, list[str]]:
    """The replicates that have both, and what to tell the user of the others."""
    fine = predictor_inputs.as_series(source, "the fields")
    arrays = [one.named_as(fine).expanded(fine.dims) for one in predictor_inputs.listed(predictors)]
    layers = [
        (k, levels)
        for k, one in enumerate(arrays)
        for levels in predictor_inputs.levels_of(one, fine.dims)
    ]
    (fine, *paired), notes = pair(
        [fine, *(predictor_inputs.at_levels(arrays[k], levels) for k, levels in layers)]
    )
    fields = read_fields(fine.array, unit)
    check_training(fields)
    variables, values = [], []
    for (k, levels), one in zip(layers, paired, strict=True):
        what = f"{one.what} at {', '.join(map(str, levels))}" if levels else one.what
        require_values(one.array.size, f"The array of {what}")
        cells, read = predictor_inputs.stored(fields, one, None)
        own_units = units.stated(one.array.attrs.get("units"))
        values.append(read(cells.values))
        variables.append(Variable.of(k, levels, what, own_units, read.places, values[-1]))
        own = Fields(values[-1], read.places, fields.replicates, one.array.name, one.array.attrs)
        notes += direction_notes(own, f"The values of {what}")
    return fields, Predictors([one.array.name for one in arrays], variables, values), notes


@single_blas_thread()
def take_off(
    fields: Fields, predictors: Predictors, options: Options
) -> tuple[Fields, PredictorFit, list[str]]:
    """The fields less their held-out regression, that regression, and what to tell the user."""
    found, notes = predictors.regress(fields, options), list[str]()
    regression, held_out = found.regression, found.held_out
    for variable, x in zip(regression.variables, predictors.values, strict=True):
        notes += variable.gap_notes(x[:, variable.cells], "which were dropped")
    if regression.explained < _LITTLE_EXPLAINED:
        notes.append(
            "The predictors explain next to nothing of the fields on held-out replicates. Check "
            "that they cover the same region, and that a label means the same weather in both."
        )
    if not np.isnan(fields.values[:, ~regression.known]).all():  # short records
        found = with_regression_model(found)
        assert found.model is not None
        term = kriged(found.model, found.model.fields.values)
        held_out = term.interpolation(fields.places)(held_out)
    return replace(fields, values=fields.values - held_out), found, notes
