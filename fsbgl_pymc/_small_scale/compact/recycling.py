"""Large arrays whose memory is used again, in place of going back to the system.

On a fine grid each gradient fills gigabytes. Fresh pages must be cleared, and a virtual machine may
first have to ask its host for them, which can take half as long as the arithmetic.
"""

import math
import weakref
from collections import deque

import numpy as np

from ..._types import Floats

_LARGE = 2**22
"""The allocator itself keeps the memory of arrays with fewer numbers."""
_KEPT = 3
_SLACK = 1.25


class Recycler:
    """It keeps nothing until it is `active`, so that a single prediction leaves nothing behind."""

    def __init__(self) -> None:
        self.active, self._free = False, deque[Floats](maxlen=_KEPT)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Recycler, ()

    def empty(self, shape: tuple[int, ...]) -> Floats:
        """Its memory comes back once it and all its views are gone."""
        size = math.prod(shape)
        if not self.active or size < _LARGE:
            return np.empty(shape)
        array = np.frombuffer((memory := self._take(size)).data, count=size)
        weakref.finalize(array, _give_back, weakref.ref(self._free), memory)
        return array.reshape(shape)

    def _take(self, size: int) -> Floats:
        """If none fits, those that are free go first, so that the peak is no higher for them."""
        others = []
        try:
            while not size <= len(memory := self._free.popleft()) <= _SLACK * size:
                others.append(memory)
        except IndexError:
            return np.empty(size)
        self._free.extend(others)
        return memory


def _give_back(free: weakref.ref[deque[Floats]], memory: Floats) -> None:
    if (kept := free()) is not None:
        kept.append(memory)
