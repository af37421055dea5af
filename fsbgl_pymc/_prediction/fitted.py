"""What a fit and the posterior of a user's own model share: training fields, and models."""

from abc import ABC, abstractmethod

from .._algebra import Model
from .._data import Fields, Places
from . import arguments
from .system import KrigingSystem

POSTERIOR_DRAWS = 8


class FittedModel(ABC):
    _training: Fields

    @abstractmethod
    def _models(self, count: int) -> list[Model]:
        """At most `count` draws, evenly spaced through the posterior."""

    def _system(
        self, given: Places | None, at: Places, count: int, averaged: bool = False
    ) -> KrigingSystem:
        arguments.require_count(count, "posterior_draws")
        models = self._models(count)
        system = KrigingSystem.of(models, given, at, averaged)
        return system if given is None else self._refined(system, models[len(models) // 2])

    def _refined(self, system: KrigingSystem, middle: Model) -> KrigingSystem:
        """The system with whatever the training fields can add to it."""
        return system
