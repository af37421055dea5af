"""A guard for given values that a learned scale cannot account for.

Kriging divides a value by its own place's scale and multiplies it by the target's. Where the
training fields hardly varied, as on frozen sea, the first is tiny, and a thaw would be magnified
many times over. The part of a value that lies far beyond its scale is therefore taken out, and is
kriged under one scale for all places, which magnifies nothing.
"""

from dataclasses import replace

import numpy as np

from .._recent import Memo
from .._types import Floats
from .system import KrigingSystem

_LIMIT = 4.0
"""In sds. A value within it is left exactly as it is."""
_SMALL_SCALE = 0.5
"""Only a scale below this, where 1 is the usual one, can magnify much."""


def guarded(system: KrigingSystem) -> KrigingSystem:
    return (
        system if system.middle.target.scale is None else replace(system, guard=ScaleGuard(system))
    )


class ScaleGuard:
    def __init__(self, system: KrigingSystem) -> None:
        middle, sites = system.middle, system.sites
        scale = middle.given.filled().sd
        if sites.averaging is not None:
            scale = sites.observe(middle.target.filled().sd)
        self._scale = np.where(scale > 0, scale, 1.0)
        self._variance = middle.kernel.variance + float(middle.given.nugget)
        self._stationary = replace(system, components=(middle.stationary(),))
        self._last = Memo[tuple[Floats, Floats]]()  # every posterior draw asks the same

    def __call__(self, residuals: Floats) -> tuple[Floats, Floats]:
        return self._last.get(lambda: self._split(residuals), residuals)

    def _split(self, residuals: Floats) -> tuple[Floats, Floats]:
        excess, system = self._excess(residuals), self._stationary
        if not np.nan_to_num(excess).any():
            return residuals, np.array(0.0)
        (conditioner,) = system.conditioners(np.isnan(excess))
        return residuals - excess, system.krige(system.middle, conditioner, excess, False).mean

    def _excess(self, residuals: Floats) -> Floats:
        """A field that is far from its mean everywhere, as under a trend, sets its own limit."""
        sizes, small = np.abs(np.nan_to_num(residuals)) / self._scale, self._scale < _SMALL_SCALE
        counts = np.maximum((~np.isnan(residuals[:, ~small])).sum(axis=1), 1)
        spread = np.sqrt(np.maximum((sizes[:, ~small] ** 2).sum(axis=1) / counts, self._variance))
        overshoot = np.maximum(sizes * small / (_LIMIT * spread[:, None]), 1.0)
        return residuals * (1 - overshoot**-4)
