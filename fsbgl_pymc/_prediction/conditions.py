"""What a result is conditional on: given fields, predictors, or both, paired by replicate."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import xarray as xr

from .._aliases import FieldsLike
from .._data import Fields, Places, Replicates, read_places
from .._data.dating import PERIOD, stamped_as
from .._data.pairing import Series, pair
from .._data.reading import read_replicates
from .._mean.predictors import PredictorRegression
from .._mean.values import Inputs
from .._model import Observations
from .._types import Bools, Floats, Ints, warn
from . import arguments, inputs
from .inputs import ChunkedFields
from .new_predictors import NewPredictors, new_series
from .predictor_inputs import PredictorsLike, as_series, needed
from .timing import Timeline, take_replicates


class Regressed(Protocol):
    """What a fit with predictors has besides its spatial model."""

    @property
    def regression(self) -> PredictorRegression: ...

    @property
    def fields(self) -> Fields:
        """The training fields, with the regression in them."""

    @property
    def inputs(self) -> Inputs:
        """Those of the training fields, each with the regression that was fitted without it."""


@dataclass(frozen=True, eq=False)
class Conditions:
    given: Fields | ChunkedFields
    predictors: NewPredictors | None = None
    trained: Inputs = field(default_factory=Inputs)
    """For the training fields, what stands in for `predictors`; and a family's sizes."""
    empty: bool = False
    """Nothing was given. `given` is then NaN at one place, as kriging needs one."""
    truth: FieldsLike | None = None
    """Fields to compare with, in the same order of replicates."""
    dates: Floats | None = None
    """(N, p): the functions of the date, if the mean has a cycle."""
    timeline: Timeline | None = None
    parts: tuple["Conditions", ...] = ()
    """With several variables, those of each. `given` then has them all side by side."""

    @property
    def replicates(self) -> Replicates:
        """Those of a result."""
        return self.given.replicates if self.timeline is None else self.timeline.result

    @property
    def unconditional(self) -> bool:
        """Whether single fields are to be drawn from nothing, which takes no site at all."""
        regressed = any(x.predictors is not None for x in self.parts or (self,))
        return self.empty and not regressed and self.timeline is None

    @property
    def lazy(self) -> bool:
        return isinstance(self.given, ChunkedFields)

    @property
    def empty_sites(self) -> Bools | None:
        if isinstance(self.given, Fields):
            return np.isnan(self.given.values).all(axis=0)
        each = [np.full(len(x.given.places), x.empty) for x in self.parts]
        return np.hstack(each) if each else None

    def inputs(self) -> Inputs:
        if self.parts:
            return Inputs(parts=tuple(part.inputs() for part in self.parts))
        if self.predictors is not None:
            return self.predictors.load(self.dates).with_sizes_of(self.trained)
        return replace(self.trained, dates=self.dates)

    def observations(self) -> Observations:
        assert isinstance(self.given, Fields)
        timing = None if self.timeline is None else self.timeline.timing()
        values = self.given.values[:, :0] if self.unconditional else self.given.values
        return Observations(values, self.inputs(), timing)

    def selected(self, positions: Mapping[Hashable, Ints]) -> "Conditions":
        """For results at some of the training fields. All of a series is still conditioned on."""
        assert isinstance(self.given, Fields) and self.predictors is None
        line, others = self.timeline, dict(positions)
        asked = None if line is None else others.pop(line.replicates.dims[line.axis], line.asked)
        replicates, rows = take_replicates(self.given.replicates, others)
        if line is not None and asked is not None:
            line = replace(line, replicates=replicates, asked=asked)
        given = replace(self.given, values=self.given.values[rows], replicates=replicates)
        kept = replace(self.trained, dates=self.dates).take(rows)
        return replace(self, given=given, trained=kept, dates=kept.dates, timeline=line)


def read(
    training: Fields,
    regressed: Regressed | None,
    given: FieldsLike | None,
    predictors: PredictorsLike | None,
    *,
    truth: FieldsLike | None = None,
    lazy: bool = False,
    what: str = "`given`",
    absent: bool = False,
) -> Conditions:
    """With neither `given` nor `predictors`, the training fields.

    If `lazy`, and anything is chunked, the result's `given` is, and no value is read. If the
    variable is `absent`, `given` only says which replicates its predictors are wanted for.
    """
    if regressed is None:
        refuse(predictors)
        chunked = inputs.chunked_fields_for(training, given) if lazy else None
        fields = chunked or inputs.fields_for(training, given, what)
        return Conditions(fields, truth=_matched(truth, fields))
    if predictors is None:
        if given is not None:
            raise missing_predictors(regressed, what)
        try:
            truth = _matched(truth, regressed.fields)
        except ValueError as error:
            needs = missing_predictors(regressed, "new fields")
            raise ValueError(f"{needs} Against the training fields: {error}") from None
        return Conditions(regressed.fields, trained=regressed.inputs, truth=truth)

    named = {name: x for name, x in ((what, given), ("`truth`", truth)) if x is not None}
    series = [as_series(x, name) for name, x in named.items()]
    paired, notes = pair(
        [*series, *new_series(regressed.regression, predictors)], training.replicates.dims
    )
    for note in notes:
        warn(note)
    new = NewPredictors.of(training, regressed.regression, paired[len(named) :], paired[0])
    lazy = lazy and any(one.array.chunks is not None for one in paired)
    truth = None if truth is None else paired[len(named) - 1].array
    if given is None or absent:
        return Conditions(_nothing(training, paired[0], lazy), new, empty=True, truth=truth)
    chunked = inputs.unread_fields_for(training, paired[0].array) if lazy else None
    return Conditions(
        chunked or inputs.fields_for(training, paired[0].array, what), new, truth=truth
    )


def refuse(predictors: PredictorsLike | None) -> None:
    if predictors is not None:
        raise ValueError(
            "This model was fitted without predictors, so it cannot use any. Leave out "
            "`predictors`, or fit with them."
        )


def missing_predictors(regressed: Regressed, what: str) -> ValueError:
    return ValueError(
        f"This model was fitted with predictors, and needs them for {what} too. Pass "
        f"`predictors` with {needed(regressed.regression)}, for the same replicates."
    )


def _matched(truth: FieldsLike | None, given: Fields | ChunkedFields) -> xr.DataArray | None:
    if truth is None:
        return None
    return arguments.match_replicates(truth, given.replicates)


def _nothing(training: Fields, like: Series, lazy: bool) -> Fields | ChunkedFields:
    return nothing(training, _own_replicates(like, read_places(like.array), training), lazy)


def one_place(training: Fields) -> Places:
    """The best-observed training place."""
    places, best = training.places, np.argmin(np.isnan(training.values).sum(axis=0))
    return replace(
        places, points=places.points[[best]], index=np.where(places.index == best, 0, -1)
    )


def nothing(training: Fields, replicates: Replicates, lazy: bool = False) -> Fields | ChunkedFields:
    """Fields with these replicates, and no value, at one place."""
    place = one_place(training)
    if not lazy:
        return Fields(np.full((replicates.count, 1), np.nan), place, replicates)
    return ChunkedFields(None, replicates, inputs.ChunkReader(place, {}, {}, 1.0))


def _own_replicates(one: Series, places: Places, training: Fields) -> Replicates:
    """Without the layout of the array's places, or what else describes it, such as its height."""
    replicates = read_replicates(stamped_as(one.array, training.replicates.coords), places)
    usual = (*training.replicates.dims, *PERIOD)
    coords = {name: x for name, x in replicates.coords.items() if x.ndim or name in usual}
    return replace(replicates, coords=coords, order=())
