"""A guard for given values that a learned scale cannot account for.

Kriging divides a value by its own place's scale and multiplies it by the target's. Where the
training fields hardly varied, as on frozen sea, the first is tiny, and a thaw would be magnified
many times over. The part of a value that lies far beyond its scale is therefore taken out, and is
kriged under one scale for all places, which magnifies nothing. It counts as part of the mean.
"""

from dataclasses import dataclass

import numpy as np

from .._data import Places
from .._maps.sites import Sites
from .._types import Floats
from .process import Parametric
from .process.contract import Law

_LIMIT = 4.0
"""In sds. A value within it is left exactly as it is."""
_SMALL_SCALE = 0.5
"""Only a scale below this, where 1 is the usual one, can magnify much."""


@dataclass(frozen=True, eq=False)
class Guard:
    scale: Floats
    """At the sites."""
    sd: Floats
    """That of the small scale and the noise there, before it is scaled."""
    law: Law
    """With one scale for all places."""

    @classmethod
    def of(cls, process: Parametric, sites: Sites, places: Places, law: Law) -> "Guard | None":
        """The `places` are the sites, or else the targets of which those are averages."""
        local = process.maps(places, True).filled()
        scale = local.sd * np.ones(len(places))
        scale = scale if sites.averaging is None else sites.observe(scale)
        if not (scale < _SMALL_SCALE).any():
            return None
        sd = np.sqrt(process.kernel.variance_at(places.points) + local.nugget)
        sd = sd if sites.averaging is None else sites.observe(sd)
        return cls(np.where(scale > 0, scale, 1.0), np.where(sd > 0, sd, 1.0), law)

    def excess(self, anomalies: Floats) -> Floats:
        """A field that is far from its mean everywhere, as under a trend, sets its own limit."""
        sizes = np.abs(np.nan_to_num(anomalies)) / (self.scale * self.sd)
        small = self.scale < _SMALL_SCALE
        counts = np.maximum((~np.isnan(anomalies[..., ~small])).sum(axis=-1), 1)
        spread = np.sqrt(np.maximum((sizes[..., ~small] ** 2).sum(axis=-1) / counts, 1.0))
        overshoot = np.maximum(sizes * small / (_LIMIT * spread[..., None]), 1.0)
        return anomalies * (1 - overshoot**-4)
