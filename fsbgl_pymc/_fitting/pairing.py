"""Training fields with the same replicates of their predictors, before any value is read."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import xarray as xr

from .._aliases import FieldsLike
from .._data import neighbours
from .._data.limits import require_values
from .._data.pairing import Series, pair
from .._mean.predictors import Level
from .._prediction import predictor_inputs
from .._prediction.predictor_inputs import PredictorsLike
from .._types import Ints

SIDES = (-1, 1)


@dataclass(frozen=True, eq=False)
class Pairing:
    fields: Series
    predictors: tuple[xr.DataArray, ...] = ()
    """As they were given."""
    layers: tuple[tuple[int, tuple[Level, ...]], ...] = ()
    """For each variable: which of those it comes from, and at what levels."""
    steps: tuple[float | None, ...] = ()
    series: tuple[Series, ...] = ()
    """The variables, and then all of them again for each of the `sides`."""
    notes: tuple[str, ...] = ()
    """What to tell the user of the replicates that were left out."""

    @classmethod
    def of(cls, source: FieldsLike, predictors: PredictorsLike | None) -> "Pairing":
        fine = predictor_inputs.as_series(source, "the fields")
        if predictors is None:
            return cls(fine)
        listed = predictor_inputs.listed(predictors)
        arrays = [one.named_as(fine).expanded(fine.dims) for one in listed]
        layers = tuple(
            (k, levels)
            for k, one in enumerate(arrays)
            for levels in predictor_inputs.levels_of(one, fine.dims)
        )
        series = [predictor_inputs.at_levels(arrays[k], levels) for k, levels in layers]
        steps = tuple(map(neighbours.usual_step, series))
        shifted = predictor_inputs.with_neighbours(series, steps, () if None in steps else SIDES)
        (fine, *paired), notes = pair([fine, *shifted])
        return cls(fine, tuple(x.array for x in listed), layers, steps, tuple(paired), tuple(notes))

    @property
    def sides(self) -> tuple[int, ...]:
        """The times before (-1) and after (1), if every predictor has dates."""
        return () if None in self.steps else SIDES

    def for_fields(self, fields: xr.DataArray) -> "Pairing":
        """For some of the fields, as those that other variables have too."""
        return replace(Pairing.of(fields, list(self.predictors) or None), notes=self.notes)

    def at(self, positions: Mapping[Hashable, Ints]) -> "Pairing":
        fields, *series = (
            replace(one, array=one.array.isel(positions)) for one in (self.fields, *self.series)
        )
        return replace(self, fields=fields, series=tuple(series))

    def with_own_copies(self) -> "Pairing":
        """Of what is not chunked, since a fit keeps it, and the user may change the original."""

        def own(array: xr.DataArray) -> xr.DataArray:
            if array.chunks is not None:
                return array
            require_values(array.size, "The array of fields")
            return array.compute().copy()

        fields = replace(self.fields, array=own(self.fields.array))
        return replace(self, fields=fields, predictors=tuple(map(own, self.predictors)))
