"""The values of the predictors for some fields."""

from dataclasses import dataclass

import numpy as np

from ..._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class Readings:
    """For N fields. Each list has an (N, cells) array for each variable, in its own units."""

    now: list[Floats]
    neighbours: dict[int, list[Floats]]
    """Those a step before (-1) and after (1), which are NaN where there is no such time."""
    fine: list[Floats]
    """All the cells of the variables that are finer than the training places."""
    when: Floats
    """(N, 2): the time in years and in days, or NaN without dates."""

    def take(self, rows: Ints) -> "Readings":
        def taken(each: list[Floats]) -> list[Floats]:
            return [values[rows] for values in each]

        neighbours = {side: taken(each) for side, each in self.neighbours.items()}
        return Readings(taken(self.now), neighbours, taken(self.fine), self.when[rows])

    def at(self, side: int) -> list[Floats]:
        return self.neighbours.get(side) or [np.full(x.shape, np.nan) for x in self.now]
