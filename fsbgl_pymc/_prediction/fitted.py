"""What a fit and the posterior of a user's own model share: training fields, and models."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Literal

from .._algebra import Model
from .._data import Fields, Places
from .._types import Floats
from . import arguments
from .conditions import Conditions
from .offsets import Offsets, Regressed
from .system import KrigingSystem

POSTERIOR_DRAWS = 8
Use = Literal["kriging", "prior", "in place"]
"""Of a system: to predict from data, or from none; or to assess fields at their own places."""


class FittedModel(ABC):
    _training: Fields
    """What the spatial model was fitted to: with predictors, the fields less their regression."""
    _regressed: Regressed | None = None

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
        system = self._system(given, at, count, averaged, on.empty)
        if (regressed := self._regressed) is None:
            return system, Offsets()
        if on.empty:
            return system, Offsets(regressed.to(at))
        return system, Offsets(regressed.to(at), system.sites if averaged else regressed.to(given))

    @staticmethod
    def _split(on: Conditions, offsets: Offsets) -> tuple[Fields, Floats]:
        """The given fields less the regression, and the regression at the targets."""
        assert isinstance(on.given, Fields)
        values, offset = offsets.split(on.given.values, on.fitted())
        return replace(on.given, values=values), offset

    def _refined(self, system: KrigingSystem, middle: Model, use: Use) -> KrigingSystem:
        """The system with whatever the training fields can add to it."""
        return system
