"""The error of a mean that was kriged: its variance, that of its sums, and its draws."""

from functools import cached_property

import numpy as np

from .._types import Floats, Ints
from .kriging import Conditioner
from .regions import weighted_sums
from .simulation import Simulator
from .system import KrigingSystem


class KrigedMeanError:
    """A `MeanError`: that of `system`, which has this `sd`, times a `factor` at each place.

    The targets of `system`, whose mean is 0, are the places `index`.
    """

    def __init__(
        self, index: Ints, sd: Floats, factor: Floats, system: KrigingSystem, known: Floats
    ) -> None:
        self.index, self.variance = index, (factor * sd) ** 2
        self._factor, self._system = factor, system.for_joint_results()
        self._exact = 0 * known[None]  # no error where the mean is known, and NaN elsewhere

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_simulator"}

    def variance_of_sums(self, weights: Floats) -> Floats:
        (sums,) = weighted_sums(self._system, self._exact, weights[:, self.index] * self._factor)
        return sums.sd[0] ** 2

    @cached_property
    def _simulator(self) -> tuple[Simulator, list[Conditioner]]:
        return Simulator(self._system), list(self._system.conditioners(np.isnan(self._exact)))

    def draw(self, draws: int, rngs: list[np.random.Generator]) -> Floats:
        simulator, conditioners = self._simulator
        exact = np.repeat(self._exact, len(rngs), axis=0)
        return self._factor * simulator.draw(exact, draws, False, rngs, conditioners)
