"""Products of tall matrices, a run of rows for each core.

BLAS is held to one thread (see `_threads`), and these are the largest dense products of a gradient.
"""

import numpy as np

from .._aliases import Matrix
from .._jit import jit
from .._small_scale.cholesky.compiled_blas import product
from .._threads import spread
from .._types import Floats

_FLOPS_TO_FETCH = 10.0


def inner(a: Matrix, b: Floats) -> Floats:
    """a' b."""
    if not isinstance(a, np.ndarray):
        return a.T @ b

    def some(first: int, last: int) -> Floats:
        return a[first:last].T @ b[first:last]

    first, *others = spread(some, len(a), 2.0 * a.size * b.shape[1])
    return sum(others, first)


def times(a: Floats, small: Floats) -> Floats:
    """a small."""
    out = np.empty((len(a), small.shape[1]))

    def some(first: int, last: int) -> None:
        np.matmul(a[first:last], small, out=out[first:last])

    spread(some, len(a), 2.0 * a.size * small.shape[1])
    return out


def subtract(out: Floats, a: Floats, small: Floats) -> None:
    """out -= a small, with no array between them. `out` is C-ordered."""
    a, small = np.ascontiguousarray(a), np.ascontiguousarray(small)

    def some(first: int, last: int) -> None:
        product(-1.0, a[first:last], False, small, False, 1.0, out[first:last])

    spread(some, len(a), 2.0 * a.size * small.shape[1])


def column_products(a: Floats, b: Floats) -> Floats:
    """The dot product of each column of `a` with that of `b`."""
    a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
    return np.sum(spread(_column_products, len(a), _FLOPS_TO_FETCH * a.size, a, b), axis=0)


@jit(fastmath={"contract"})
def _column_products(first: int, last: int, a: Floats, b: Floats) -> Floats:
    total = np.zeros(a.shape[1])
    for i in range(first, last):
        for k in range(np.uint64(a.shape[1])):
            total[k] += a[i, k] * b[i, k]
    return total
