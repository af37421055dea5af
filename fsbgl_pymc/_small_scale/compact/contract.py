"""What the exact engines share: a pattern that covers the support, and a way to other places."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..._geometry import Geometry
from ..._types import Floats
from ..contract import Engine, Factor
from ..kernel import Kernel

Cross = Callable[[Floats], tuple[Floats, Floats]]
"""From m target points to K* x, (m, columns), and the diagonal of K* D^-1 K*', (m,)."""


class CompactEngine(Engine, Protocol):
    def cross(
        self, kernel: Kernel, x: Floats, factor: Factor | None = None, targets: int = 0
    ) -> Cross:
        """Prepare to reach about so many other places from x, which is given by location.

        Without a factor of this engine's, the second result is 0.
        """


def covering_reach(kernel: Kernel, geometry: Geometry) -> float:
    """The rung, on a ladder down from the largest support, that just covers this one.

    A covariance is 0 beyond its support, so any pattern that covers it gives the same answer.
    Rungs let a moving support reuse its symbolic work without paying for the largest one.
    """
    if kernel.support <= 0:
        return 0.0
    rungs = np.floor(8 * np.log2(kernel.lags.longest / kernel.reach(geometry)))
    return float(kernel.lags.longest * 2 ** (-rungs / 8))
