"""A guard for given values that a learned scale cannot account for.

Kriging divides a value by its own place's scale and multiplies it by the target's. Where the
training fields hardly varied, as on frozen sea, the first is tiny, and a thaw would be magnified
many times over. The part of a value that lies far beyond its scale is therefore taken out, and is
kriged under one scale for all places, which magnifies nothing.
"""

import numpy as np

from .._types import Floats

_LIMIT = 4.0
"""In sds. A value within it is left exactly as it is."""
_SMALL_SCALE = 0.5
"""Only a scale below this, where 1 is the usual one, can magnify much."""


def beyond_scale(residuals: Floats, scale: Floats, variance: float) -> Floats:
    """The part of each of the (N, n) residuals to take out; `variance` is D's at scale 1.

    A field that lies far from its mean everywhere, as under a trend, is judged by its own spread.
    """
    sizes, small = np.abs(np.nan_to_num(residuals)) / scale, scale < _SMALL_SCALE
    counts = np.maximum((~np.isnan(residuals[:, ~small])).sum(axis=1), 1)
    spread = np.sqrt(np.maximum((sizes[:, ~small] ** 2).sum(axis=1) / counts, variance))
    overshoot = np.maximum(sizes * small / (_LIMIT * spread[:, None]), 1.0)
    return residuals * (1 - overshoot**-4)
