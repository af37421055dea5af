"""What a fit and the posterior of a user's own model share: training fields, and models."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import replace
from typing import Literal, cast

import pandas as pd
import xarray as xr

from .._algebra import Model
from .._aliases import FieldsLike, PlacesLike
from .._data import Fields, Places, Replicates
from .._data.dating import asked_times
from .._data.times import Clock, labels
from .._maps.terrain import as_coordinates
from .._maps.transform import Transformed, require_in_range
from . import arguments, conditions, inputs, plausibility, timing
from .conditions import Conditions
from .evidence import Evidence
from .offsets import Cyclic, Offsets, Regressed
from .predictor_inputs import PredictorsLike, listed
from .system import KrigingSystem
from .timing import Timeline

POSTERIOR_DRAWS = 8
Use = Literal["kriging", "prior", "in place"]
"""Of a system: to predict from data, or from none; or to assess fields at their own places."""


class FittedModel(ABC):
    _training: Fields
    """What the spatial model was fitted to: the latent fields, less any regression."""
    _regressed: Regressed | None = None
    _transformed: Transformed | None = None
    _clock: Clock | None = None
    _cyclic: Cyclic | None = None

    @abstractmethod
    def _models(self, count: int) -> list[Model]:
        """At most `count` draws, evenly spaced through the posterior."""

    def _system(
        self,
        given: Places | None,
        at: Places,
        count: int,
        averaged: bool = False,
        empty: bool = False,
    ) -> KrigingSystem:
        """If `given` is `at`, the system is the parametric model's. `empty` places have no data."""
        arguments.require_count(count, "posterior_draws")
        models = self._models(count)
        system = KrigingSystem.of(models, given, at, averaged)
        use: Use = "in place" if given is at else "prior" if given is None or empty else "kriging"
        return self._refined(system, models[len(models) // 2], use)

    def _set_up(
        self, on: Conditions, at: Places, count: int, averaged: bool = False
    ) -> tuple[KrigingSystem, Offsets]:
        """The system that kriges to `at`, and where a regression on predictors enters it."""
        given = on.given.places
        if on.empty and averaged:
            raise ValueError("`averaged` describes `given`. Pass that too, or leave it out.")
        link = self._transformed.link if self._transformed else None
        if averaged and link is not None:
            raise ValueError(
                "The average of a transformed field is no linear function of its latent field, so "
                "`averaged` cannot be used with a transform. Fit with the cell averages as "
                "`predictors`."
            )
        system = self._system(given, at, count, averaged, on.empty)
        offsets = Offsets(link=link)
        if self._cyclic is not None and on.design is not None:
            maps = self._cyclic.maps(at, on.design)
            own = system.sites.observe(maps) if averaged else self._cyclic.maps(given, on.design)
            offsets = replace(offsets, cycle=(own, maps))
        if (regressed := self._regressed) is None:
            return system, offsets
        at_given = None if on.empty else system.sites if averaged else regressed.to(given)
        return system, replace(offsets, targets=regressed.to(at), given=at_given)

    def _targets(self, at: PlacesLike) -> Places:
        dim = self._time_name
        places = at if dim is None else cast(PlacesLike, timing.without_times(at, dim))
        return inputs.targets_for(self._training, places)

    @property
    def _time_name(self) -> str | None:
        if self._clock is not None:
            return self._clock.dim
        return None if self._cyclic is None else self._cyclic.cycle.design.name

    def _conditions(
        self,
        given: FieldsLike | None,
        predictors: PredictorsLike | None,
        *,
        at: PlacesLike | None = None,
        truth: FieldsLike | None = None,
        lazy: bool = False,
        what: str = "`given`",
    ) -> Conditions:
        """In the field's own units. With a clock, results are for the times of `at` or `truth`."""
        asked, clock, late_truth = None, self._clock, None
        if clock is not None:
            truth = None if truth is None else timing.as_array(truth)
            source = at if truth is None else truth
            asked = timing.times_in(source, clock.dim, scalar=truth is not None)
            asked = asked_times(asked, source, clock.dim, self._training.replicates.coords)
            free = predictors is None
            if asked is not None and given is not None and _cover(predictors, clock, asked):
                given, free = self._reaching(clock, given, asked, what), True
            if free:  # or else `truth` is paired with the predictors
                truth, late_truth = None, truth
        on = self._read(given, predictors, truth=truth, lazy=lazy, what=what)
        if clock is not None and asked is not None and given is None and predictors is None:
            assert isinstance(on.given, Fields)
            own = labels(clock.dim, on.given.replicates.coords)
            if len(more := timing.absent(clock, own, asked, "the training fields")):
                if self._regressed is not None:
                    raise conditions.missing_predictors(self._regressed, "other times")
                on = replace(on, given=timing.extended(on.given, clock.dim, more))
        on = self._dated(on, asked, what)
        if late_truth is not None:
            return replace(on, truth=arguments.match_replicates(late_truth, on.replicates))
        return on

    def _reaching(self, clock: Clock, given: FieldsLike, asked: pd.Index, what: str) -> FieldsLike:
        """`given`, with empty fields at the times that it lacks."""
        terrain = [one.name for one in self._training.places.terrain]
        array = timing.as_array(as_coordinates(given, terrain))
        more = timing.absent(clock, labels(clock.dim, array.coords.variables), asked, what)
        return timing.padded(array, clock.dim, more) if len(more) else given

    def _dated(self, on: Conditions, asked: pd.Index | None, what: str) -> Conditions:
        replicates, clock, cyclic = on.given.replicates, self._clock, self._cyclic
        design = None if cyclic is None else cyclic.cycle.design(replicates, what)
        timeline = None if clock is None else Timeline.of(clock, replicates, asked, what)
        return replace(on, design=design, timeline=timeline)

    def _from_nothing(self, at: PlacesLike) -> Conditions | None:
        """For unconditional draws at the times of `at`. None if those make no difference."""
        dim, seasonal = self._time_name, self._cyclic is not None
        times = None if dim is None else timing.times_in(at, dim, scalar=seasonal)
        if times is None and not seasonal:
            return None
        coords: dict[Hashable, xr.Variable] = (
            {} if dim is None or times is None else {dim: xr.Variable(dim, times)}
        )
        replicates = Replicates(tuple(coords), tuple(map(len, coords.values())), coords)
        on = Conditions(conditions.nothing(self._training, replicates), empty=True)
        return self._dated(on, None, "`at`")

    def _read(
        self,
        given: FieldsLike | None,
        predictors: PredictorsLike | None,
        *,
        truth: FieldsLike | None = None,
        lazy: bool = False,
        what: str = "`given`",
    ) -> Conditions:
        on = conditions.read(
            self._training, self._regressed, given, predictors, truth=truth, lazy=lazy, what=what
        )
        if self._transformed is None:
            return on
        if given is None and predictors is None:
            return replace(on, given=self._transformed.fields)
        if isinstance(on.given, Fields):
            require_in_range(self._transformed.link, on.given, what)
        return on

    @staticmethod
    def _evidence(on: Conditions, offsets: Offsets, system: KrigingSystem, new: bool) -> Evidence:
        """With any censored values drawn. Fields that are `new` are checked against the model."""
        assert isinstance(on.given, Fields)
        evidence = on.evidence(offsets).under(system)
        if new:
            plausibility.check(system, replace(on.given, values=evidence.typical))
        return evidence

    def _refined(self, system: KrigingSystem, middle: Model, use: Use) -> KrigingSystem:
        """The system with whatever the training fields can add to it."""
        return system


def _cover(predictors: PredictorsLike | None, clock: Clock, asked: pd.Index) -> bool:
    """Whether any predictors have all the times that are asked for."""
    every = [] if predictors is None else listed(predictors)
    own = (labels(clock.dim, x.array.coords.variables) for x in every)
    return not any(len(timing.absent(clock, x, asked, "the predictors")) for x in own)
