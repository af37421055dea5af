"""A time with no data at all, from the nearest times that have some."""

from dataclasses import dataclass

import numpy as np

from ..._data.times import Steps
from ..._types import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Bridges:
    """Each wanted field is `early` times that at `before`, `late` times the next, and a fresh part.

    Positions are among the fields that have data, in their order. Such a field is its own `before`.
    """

    before: Ints
    after: Ints
    early: Floats
    late: Floats
    fresh: Floats
    """Its share of the variance."""

    @classmethod
    def of(cls, steps: Steps, kept: Bools, wanted: Ints, phi: float) -> "Bridges":
        """`kept` and `wanted` go by row."""
        starts = np.isinf(steps.lags)
        series, times = np.cumsum(starts), np.cumsum(np.where(starts, 0.0, steps.lags))
        own, full = np.argsort(steps.order)[wanted], np.flatnonzero(kept[steps.order])
        before = np.searchsorted(full, own, side="right") - 1

        def correlation(position: Ints) -> Floats:
            other = full[position.clip(0, len(full) - 1)]
            valid = (position >= 0) & (position < len(full)) & (series[other] == series[own])
            return valid * phi ** np.abs(times[other] - times[own])

        a, b = correlation(before), correlation(before + 1)
        joint = 1 - (a * b) ** 2
        return cls(
            before.clip(min=0),
            (before + 1).clip(max=len(full) - 1),
            a * (1 - b**2) / joint,
            b * (1 - a**2) / joint,
            (1 - a**2) * (1 - b**2) / joint,
        )

    def __call__(self, x: Floats) -> Floats:
        """The mean of the wanted fields, from those that have data along the last axis."""
        return x[..., self.before] * self.early + x[..., self.after] * self.late
