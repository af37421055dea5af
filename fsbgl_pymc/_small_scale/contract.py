"""What the algebra asks of an engine: D = K + diag(nugget), on one set of locations.

An engine works in coordinates of its own, an orthogonal transform of the locations' values: a
reordering, or a Fourier transform. Arrays are C-ordered, with one column for each vector.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from .._geometry import Geometry
from .._types import Floats
from .kernel import Kernel

Cross = Callable[[Floats], tuple[Floats, Floats]]
"""From m target points to K* x, (m, columns), and the diagonal of K* D^-1 K*', (m,)."""

T = TypeVar("T")


class Factor(Protocol):
    """One factorised D. It never changes, so threads may share it."""

    @property
    def logdet(self) -> float: ...

    def solve(self, x: Floats) -> Floats:
        """D^-1 x."""

    def root(self, z: Floats) -> Floats:
        """R z with R R' = D, which turns standard normals into draws."""

    def gradient(self, outer: Sequence[Floats], weight: float) -> tuple[Floats, Floats]:
        """Pull sum(U U' for U in outer) - weight D^-1 back to the kernel's values and the nugget.

        The nugget's part has one value for each location, or only their sum if the engine
        takes just one nugget.
        """

    def inverse_diagonal(self) -> Floats:
        """The diagonal of D^-1, by location."""


class Engine(Protocol):
    """The structure that every D on these locations shares."""

    name: str
    geometry: Geometry
    points: Floats
    size: int
    """The number of the engine's coordinates."""

    def transform(self, x: Any, trim: bool = False) -> Any:
        """From locations to the engine's coordinates; `trim` may drop rows of zeros at the end.

        Every other method takes such a trimmed array too.
        """

    def restore(self, x: Floats) -> Floats:
        """Back to locations."""

    def factor(self, kernel: Kernel, nugget: Floats) -> Factor:
        """Factor D, or raise NotPositiveDefinite. The nugget is 0-d, or given by location."""

    def cross(self, kernel: Kernel, x: Floats, factor: Any = None, targets: int = 0) -> Cross:
        """Prepare to reach about so many other places from x, which is given by location.

        Without a factor, the second result is 0.
        """


def covering_reach(kernel: Kernel) -> float:
    """The rung, on a ladder down from the largest support, that just covers this one.

    A covariance is 0 beyond its support, so any pattern that covers it gives the same answer.
    Rungs let a moving support reuse its symbolic work without paying for the largest one.
    """
    if kernel.support <= 0:
        return 0.0
    rungs = np.floor(8 * np.log2(kernel.lags.longest / kernel.support))
    return float(kernel.lags.longest * 2 ** (-max(rungs, 0) / 8))


class Recent:
    """The last few results of a costly function. Threads may share it; pickling empties it."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Recent, (self._capacity,)

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._items:
                if len(self._items) >= self._capacity:
                    self._items.popitem(last=False)
                self._items[key] = build()
            self._items.move_to_end(key)
            return self._items[key]
