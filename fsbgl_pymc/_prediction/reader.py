"""How a fitted model of one variable reads the places, times and fields that it is handed."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from .._aliases import FieldsLike, PlacesLike
from .._data import Fields, Places, Replicates
from .._data.dating import asked_times
from .._data.long import LongRecord
from .._data.selection import Selection
from .._data.times import Clock, labels
from .._maps.terrain import as_coordinates
from .._maps.transform import Transformed, require_in_range
from .._mean.cycles import Calendar, Harmonics
from .._model.laplace import Observed
from .._types import Ints
from . import arguments, conditions, inputs, timing
from .conditions import Conditions, Regressed
from .predictor_inputs import PredictorsLike, listed
from .timing import Timeline


class Reader:
    _regressed: Regressed | None = None
    _transformed: Transformed | None = None
    _observed: Observed | None = None
    _whole: LongRecord | None = None
    """With it, `_training` is a sample of the training fields."""
    _dates: Harmonics | Calendar | None = None
    """The functions of the date on which the mean depends."""
    _season_name: str | None = None
    """The coordinate that gives those dates, to this variable or to another of its model."""

    def __init__(self, training: Fields, clock: Clock | None) -> None:
        """`training` is what the spatial model was fitted to: latent, and less any regression."""
        self._training, self._clock = training, clock

    @property
    def _latent(self) -> Fields:
        """The training fields, with a name and units that suit results on the latent scale."""
        training = self._training
        linked = self._observed is not None and not self._observed.response.additive
        if not linked and (self._transformed is None or self._transformed.link.power == 1):
            return training
        subject = training.attrs.get("long_name", training.name) or "field"
        return replace(training, attrs={"long_name": f"latent {subject}"})

    def _truth(self, source: FieldsLike) -> Fields:
        true = inputs.fields_for(self._training, source, "`truth`")
        if self._transformed is not None:
            require_in_range(self._transformed.link, true, "`truth`")
        if (observed := self._observed) is not None:
            sizes = observed.sizes_at(self._training, source, true.places, true.replicates)
            observed.check(true, np.array(np.nan) if sizes is None else sizes, "`truth`")
        return true

    def _with_sizes(self, on: Conditions, given: FieldsLike | None, at: object) -> Conditions:
        """With a family's exposures or trials: at the given places, and at those of any `at`."""
        if (observed := self._observed) is None or observed.coordinate is None:
            return on
        targets = on.given.places
        if at is not None:
            places = cast(PlacesLike, timing.without_times(at, self._time_name))
            targets = inputs.positions_for(self._training, places, "`at`")
        source = given if at is None else at.source if isinstance(at, Selection) else at
        found = observed.inputs(self._training, on.given, given, targets, source, on.empty)
        return replace(on, trained=on.trained.with_sizes_of(found))

    def _targets(self, at: PlacesLike) -> Places:
        places = cast(PlacesLike, timing.without_times(at, self._time_name))
        return inputs.targets_for(self._training, places)

    @property
    def _time_name(self) -> str:
        if self._clock is not None:
            return self._clock.dim
        return self._season_name or "time"

    def _asked(self, source: object, given: FieldsLike | None, scalar: bool) -> pd.Index | None:
        """The times of `at` or `truth`. Text is read in the calendar of the fields."""
        dim, coords = self._time_name, self._training.replicates.coords
        if isinstance(given, xr.DataArray | xr.Dataset):
            coords = dict(given.coords.variables)
        asked = timing.times_in(source, dim, labels(dim, coords), scalar)
        return asked_times(asked, source, dim, self._training.replicates.coords)

    def _conditions(
        self,
        given: FieldsLike | None,
        predictors: PredictorsLike | None,
        *,
        at: PlacesLike | None = None,
        truth: FieldsLike | None = None,
        lazy: bool = False,
        what: str = "`given`",
        absent: bool = False,
    ) -> Conditions:
        """In the field's own units. Results are for the times of `at` or `truth`, if they ask.

        An array's times ask if the model has a clock, or if only a seasonal mean could answer.
        Otherwise the array is just a template of places. A list of times always asks.
        If this variable is `absent`, `given` is another's, and only tells the replicates.
        """
        asked, clock, late_truth, insists = None, self._clock, None, timing.lists_times(at)
        if self._observed is not None:
            given, truth = map(self._observed.as_coordinate, (given, truth))
        sources = given, at if truth is None else truth
        seasons_alone = bool(self._season_name) and given is None and predictors is None
        if clock is not None or insists or (seasons_alone and truth is None):
            truth = None if truth is None else timing.as_array(truth)
            asked = self._asked(at if truth is None else truth, given, scalar=truth is not None)
        if clock is None and asked is not None:
            clock = timing.clock_for(self._time_name, asked)
        if self._whole is not None and given is None and predictors is None:
            given, predictors = self._whole.arrays()
            if isinstance(at, Selection) and at.positions:
                (given, asked), at = _selected(given, at.positions, self._clock, asked), None
            what = "the training fields"
        if clock is not None:
            free = predictors is None
            if asked is not None and given is not None and _cover(predictors, clock, asked):
                given, free = self._reaching(clock, given, asked, what), True
            if free:  # or else `truth` is paired with the predictors
                truth, late_truth = None, truth
        on = self._read(given, predictors, truth=truth, lazy=lazy, what=what, absent=absent)
        if clock is not None and asked is not None and given is None and predictors is None:
            assert isinstance(on.given, Fields)
            own = labels(clock.dim, on.given.replicates.coords)
            if len(more := timing.absent(clock, own, asked, "the training fields")):
                if self._regressed is not None:
                    raise conditions.missing_predictors(self._regressed, "other times")
                on = replace(on, given=timing.extended(on.given, clock.dim, more))
        on = self._with_sizes(self._dated(on, clock, asked, what), *sources)
        if insists and clock is not None and asked is not None:
            timing.require_answered(clock, on.replicates, asked)
        if isinstance(at, Selection) and at.positions:
            on = on.selected(at.positions)
        if late_truth is not None:
            return replace(on, truth=arguments.match_replicates(late_truth, on.replicates))
        return on

    def _reaching(self, clock: Clock, given: FieldsLike, asked: pd.Index, what: str) -> FieldsLike:
        """`given`, with empty fields at the times that it lacks."""
        terrain = [one.name for one in self._training.places.terrain]
        array = timing.as_array(as_coordinates(given, terrain))
        more = timing.absent(clock, labels(clock.dim, array.coords.variables), asked, what)
        return timing.padded(array, clock.dim, more) if len(more) else given

    def _dated(
        self, on: Conditions, clock: Clock | None, asked: pd.Index | None, what: str
    ) -> Conditions:
        replicates = on.given.replicates
        dates = None if self._dates is None else self._dates(replicates, what)
        timeline = None if clock is None else Timeline.of(clock, replicates, asked, what)
        return replace(on, dates=dates, timeline=timeline)

    def _from_nothing(self, at: PlacesLike) -> Conditions:
        """For unconditional draws, which lie at the times of `at` if those make a difference."""
        dim, seasonal, times = self._time_name, bool(self._season_name), None
        if seasonal or self._clock is not None or timing.lists_times(at):
            times = self._asked(at, None, scalar=seasonal)
        coords: dict[Hashable, xr.Variable] = (
            {} if times is None else {dim: xr.Variable(dim, times)}
        )
        replicates = Replicates(tuple(coords), tuple(map(len, coords.values())), coords)
        on = Conditions(conditions.nothing(self._training, replicates), empty=True)
        return self._with_sizes(self._dated(on, self._clock, None, "`at`"), None, at)

    def _read(
        self,
        given: FieldsLike | None,
        predictors: PredictorsLike | None,
        *,
        truth: FieldsLike | None = None,
        lazy: bool = False,
        what: str = "`given`",
        absent: bool = False,
    ) -> Conditions:
        known = self._training, self._regressed, given, predictors
        on = conditions.read(*known, truth=truth, lazy=lazy, what=what, absent=absent)
        if (
            (observed := self._observed)
            and not observed.coordinate
            and isinstance(on.given, Fields)
        ):
            observed.check(on.given, observed.sizes, what)
        if self._transformed is None:
            return on
        if given is None and predictors is None:
            return replace(on, given=self._transformed.fields)
        if isinstance(on.given, Fields):
            require_in_range(self._transformed.link, on.given, what)
        return on


def _cover(predictors: PredictorsLike | None, clock: Clock, asked: pd.Index) -> bool:
    """Whether any predictors have all the times that are asked for."""
    every = [] if predictors is None else listed(predictors)
    own = (labels(clock.dim, x.array.coords.variables) for x in every)
    return not any(len(timing.absent(clock, x, asked, "the predictors")) for x in own)


def _selected(
    fields: xr.DataArray,
    positions: Mapping[Hashable, Ints],
    clock: Clock | None,
    asked: pd.Index | None,
) -> tuple[xr.DataArray, pd.Index | None]:
    """Those to condition on, which is all of a series, and the times that are then asked for."""
    others = dict(positions)
    if clock is not None and clock.dim in others:
        if (times := labels(clock.dim, fields.coords.variables)) is None:
            times = pd.RangeIndex(fields.sizes[clock.dim])
            fields = fields.assign_coords({clock.dim: times})
        asked = times[others.pop(clock.dim)]
    return fields.isel(others), asked
