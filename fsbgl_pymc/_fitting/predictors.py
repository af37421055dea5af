"""A fit on predictors: the regression first, and then the spatial model of what that leaves."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._aliases import DistanceUnit, FieldsLike
from .._data import Fields, Places, Replicates, check_training, read_fields, units
from .._data.directions import direction_notes
from .._data.limits import require_values
from .._data.pairing import pair
from .._maps.means import EmpiricalMean, MeanValues
from .._maps.predictors import Variable, regress
from .._maps.surface import match
from .._prediction import KrigingSystem, predictor_inputs
from .._prediction.mean_error import KrigedMeanError
from .._prediction.offsets import Interpolation, SummedError
from .._prediction.predictor_inputs import PredictorsLike
from .._recent import Recent
from .._threads import single_blas_thread
from .._types import Bools, Floats, Ints
from . import stages
from .models import spaced_models
from .options import Options
from .record import FitResult, PredictorFit

_FIELDS_FOR_KRIGING = 20
_LITTLE_EXPLAINED = 0.02


@dataclass(frozen=True, eq=False)
class Predictors:
    """Those of the training, paired with its fields."""

    names: list[Hashable]
    variables: list[Variable]
    values: list[Floats]

    def regress(self, fields: Fields, penalty: float | None = None) -> PredictorFit:
        """Without a `penalty`, held-out blocks choose one."""
        regression, held_out = regress(fields, self.names, self.variables, self.values, penalty)
        return PredictorFit(regression, fields, held_out)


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
def take_off(fields: Fields, predictors: Predictors) -> tuple[Fields, PredictorFit, list[str]]:
    """The fields less their held-out regression, that regression, and what to tell the user."""
    found, notes = predictors.regress(fields), list[str]()
    regression, held_out = found.regression, found.held_out
    for variable, x in zip(regression.variables, predictors.values, strict=True):
        notes += variable.gap_notes(x[:, variable.cells], "which were dropped")
    if regression.explained < _LITTLE_EXPLAINED:
        notes.append(
            "The predictors explain next to nothing of the fields on held-out replicates. Check "
            "that they cover the same region, and that a label means the same weather in both."
        )
    if not np.isnan(fields.values[:, ~regression.known]).all():  # short records
        kriged = KrigedRegression(found)
        found, held_out = kriged.whole_record(), kriged.to(fields.places)(held_out)
    return replace(fields, values=fields.values - held_out), found, notes


def some_rows(rows: Ints) -> Ints:
    """Enough of them to fit a `KrigedOffset` to."""
    return np.sort(np.random.default_rng(0).permutation(rows)[:_FIELDS_FOR_KRIGING])


class KrigedOffset:
    """A part of the mean that differs by replicate, carried from the `known` training places.

    That takes a fit of its own to a `sample` of its fields, unless the `model` is at hand.
    """

    def __init__(
        self, places: Places, known: Bools, sample: Floats, model: FitResult | None
    ) -> None:
        self._places, self._known, self._sample, self._saved = places, known, sample, model
        self._recent = Recent[tuple[Interpolation, KrigedMeanError | None]](3)

    @cached_property
    def model(self) -> FitResult:
        """Made when it is first needed. It is stationary, so that kriging is linear."""
        if self._saved is not None:
            return self._saved
        replicates = Replicates(("replicate",), self._sample.shape[:1])
        options = Options(mean=0.0, scale=None, precision="levels", method="map")
        return stages.run(Fields(self._sample, self._places, replicates), options)

    def to(self, places: Places) -> Interpolation:
        return self._at(places)[0]

    def add_error(self, mean: MeanValues, places: Places) -> MeanValues:
        """A mean whose error includes that of kriging the offset to these places."""
        if (error := self._at(places)[1]) is None:
            return mean
        total = error if mean.error is None else SummedError(mean.error, error, len(places))
        return replace(mean, error=total)

    def _at(self, places: Places) -> tuple[Interpolation, KrigedMeanError | None]:
        return self._recent.get(places, lambda: self._krige(places))

    def _krige(self, places: Places) -> tuple[Interpolation, KrigedMeanError | None]:
        training = self._places
        index = match(places.geometry, training.points, places.points)
        index = np.where(self._known[index], index, -1)
        if not len(unknown := np.flatnonzero(index < 0)):
            return Interpolation(index), None
        model, field = self.model, self._sample[0]
        assert not isinstance(model.mean, EmpiricalMean)
        models = spaced_models(model, model.mean.at, 1)
        system = KrigingSystem.of(models, training, places.take(unknown))
        sd = np.nan_to_num(system.predictive(field[None]).moments()["sd"][0])
        error = KrigedMeanError(unknown, sd, np.ones(len(sd)), system, field)
        return Interpolation(index, system), error


class KrigedRegression(KrigedOffset):
    def __init__(self, record: PredictorFit) -> None:
        self._record, self.regression, self.fields = record, record.regression, record.fields
        self.held_out = record.held_out
        sample = self.held_out[some_rows(np.flatnonzero(~np.isnan(self.held_out).all(axis=1)))]
        super().__init__(self.fields.places, self.regression.known, sample, record.model)

    def whole_record(self) -> PredictorFit:
        """With the model, so that a loaded fit need not make it."""
        return replace(self._record, model=self.model)
