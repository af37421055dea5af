"""Small caches for costly results. Threads may share them, and pickling empties them."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

from ._jit import jit
from ._threads import spread

T = TypeVar("T")

_FLOPS_TO_COMPARE = 10.0


class Recent(Generic[T]):
    """The last few results, by key. One thread builds a result while the others wait for it."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._items: OrderedDict[Hashable, T] = OrderedDict()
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


class Memo(Generic[T]):
    """The last result of a function of float arrays. No thread waits for another."""

    def __init__(self) -> None:
        self._last: tuple[list[np.ndarray | None], T] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memo, ()

    def get(self, build: Callable[[], T], *arrays: np.ndarray | None) -> T:
        last = self._last
        if last is None or not all(map(_same_bits, last[0], arrays)):
            self._last = last = (
                [None if a is None else a.copy(order="K") for a in arrays],
                build(),
            )
        return last[1]


def _same_bits(a: np.ndarray | None, b: np.ndarray | None) -> bool:
    if a is None or b is None:
        return a is b
    if a.shape != b.shape:
        return False
    if a.flags.f_contiguous and b.flags.f_contiguous:
        a, b = a.T, b.T
    bits = (np.asarray(x, np.float64).ravel().view(np.int64) for x in (a, b))
    return not any(spread(_differ, a.size, _FLOPS_TO_COMPARE * a.size, *bits))


@jit()
def _differ(first: int, last: int, a: np.ndarray, b: np.ndarray) -> bool:
    changed = 0
    for i in range(np.uint64(first), np.uint64(last)):
        changed |= a[i] ^ b[i]
    return changed != 0
