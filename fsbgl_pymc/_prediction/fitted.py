"""What a fit and the posterior of a user's own model share: training fields, and models."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Literal

from .._algebra import Model
from .._aliases import FieldsLike
from .._data import Fields, Places
from .._maps.transform import Transformed, require_in_range
from . import arguments, conditions, plausibility
from .conditions import Conditions
from .evidence import Evidence
from .offsets import Offsets, Regressed
from .predictor_inputs import PredictorsLike
from .system import KrigingSystem

POSTERIOR_DRAWS = 8
Use = Literal["kriging", "prior", "in place"]
"""Of a system: to predict from data, or from none; or to assess fields at their own places."""


class FittedModel(ABC):
    _training: Fields
    """What the spatial model was fitted to: the latent fields, less any regression."""
    _regressed: Regressed | None = None
    _transformed: Transformed | None = None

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
        if (regressed := self._regressed) is None:
            return system, Offsets(link=link)
        if on.empty:
            return system, Offsets(regressed.to(at), link=link)
        at_given = system.sites if averaged else regressed.to(given)
        return system, Offsets(regressed.to(at), at_given, link)

    def _conditions(
        self,
        given: FieldsLike | None,
        predictors: PredictorsLike | None,
        *,
        truth: FieldsLike | None = None,
        lazy: bool = False,
        what: str = "`given`",
    ) -> Conditions:
        """In the field's own units."""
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
        evidence = offsets.split(on.given.values, on.fitted()).under(system)
        if new:
            plausibility.check(system, replace(on.given, values=evidence.typical))
        return evidence

    def _refined(self, system: KrigingSystem, middle: Model, use: Use) -> KrigingSystem:
        """The system with whatever the training fields can add to it."""
        return system
