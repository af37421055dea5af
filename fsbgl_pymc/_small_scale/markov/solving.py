"""Cholesky factors of four small matrices at once, one in each vector lane.

An array has the lane as its last axis, so entry (p, q) of all four is
`load(a, p * stride + 4 * q)`.
"""

import numpy as np

from ..._jit import jit
from ..._lanes import WIDTH, load, splat, sqrt, store
from ..._types import Floats

_TILE = 4  # The rows that `factor` takes at once.


def weights_of(covariances: Floats) -> Floats:
    """The (k, m) weights of (k, m + 1, m + 1) blocks that are given whole."""
    covariances = np.ascontiguousarray(covariances, np.float64)
    weights = np.empty((len(covariances), covariances.shape[1] - 1))
    _weights_of(covariances, weights)
    # Rounding can leave a block short of positive definite, and elimination bears that.
    if (failed := ~np.isfinite(weights).all(axis=1)).any():
        rest = covariances[failed, :-1]
        weights[failed] = np.linalg.solve(rest[..., :-1], rest[..., -1:])[..., 0]
    return weights


@jit()
def _weights_of(covariances: Floats, weights: Floats) -> None:
    k, m = weights.shape
    a = matrices(m)
    for first in range(0, k, WIDTH):
        for lane in range(WIDTH):
            block = covariances[min(first + lane, k - 1)]
            for p in range(m + 1):
                for q in range(p + 1):
                    a[p, q, lane] = block[p, q]
        factor(a, m, m + 1)
        solve_back(a, m)
        for lane in range(min(WIDTH, k - first)):
            for q in range(m):
                weights[first + lane, q] = a[m, q, lane]


@jit()
def matrices(m: int) -> Floats:
    """Room for blocks of m + 1 rows, with spare ones for `factor`'s last tile.

    An odd stride keeps the rows of a matrix from competing for the same lines of the cache.
    """
    return np.zeros((m + 1 + _TILE, (m + 1) | 1, WIDTH))


@jit()
def factor(a: Floats, m: int, rows: int) -> None:
    """The first m columns of the Cholesky factor, in place, with reciprocals on the diagonal.

    A tile of four rows and two columns, s and t, stays in registers. An odd column goes first.
    """
    stride, one = a.shape[1] * WIDTH, splat(1.0)
    if m % 2:
        store(a, 0, one / sqrt(load(a, 0)))
        for p in range(1, rows):
            store(a, p * stride, load(a, p * stride) * load(a, 0))
    for q in range(m % 2, m, 2):
        left, right, top = q * WIDTH, (q + 1) * WIDTH, q * stride
        per_s = per_t = link = one
        for p in range(q, rows, _TILE):
            r0, r1, r2, r3 = p * stride, (p + 1) * stride, (p + 2) * stride, (p + 3) * stride
            s0, t0 = load(a, r0 + left), load(a, r0 + right)
            s1, t1 = load(a, r1 + left), load(a, r1 + right)
            s2, t2 = load(a, r2 + left), load(a, r2 + right)
            s3, t3 = load(a, r3 + left), load(a, r3 + right)
            for j in range(q):
                at = j * WIDTH
                s, t = load(a, top + at), load(a, top + stride + at)
                x0, x1 = load(a, r0 + at), load(a, r1 + at)
                s0, t0, s1, t1 = s0 - x0 * s, t0 - x0 * t, s1 - x1 * s, t1 - x1 * t
                x2, x3 = load(a, r2 + at), load(a, r3 + at)
                s2, t2, s3, t3 = s2 - x2 * s, t2 - x2 * t, s3 - x3 * s, t3 - x3 * t
            if p == q:
                per_s = one / sqrt(s0)
                link = s1 * per_s
                per_t = one / sqrt(t1 - link * link)
            s0, s1, s2, s3 = s0 * per_s, s1 * per_s, s2 * per_s, s3 * per_s
            for row, s, t in (r0, s0, t0), (r1, s1, t1), (r2, s2, t2), (r3, s3, t3):
                store(a, row + left, s)
                store(a, row + right, (t - s * link) * per_t)
        store(a, top + left, per_s)
        store(a, top + right, one)  # Above the diagonal, rubbish must not pile up.
        store(a, top + stride + right, per_t)


@jit()
def solve_back(a: Floats, m: int) -> None:
    """Multiply rows m and m + 1 by L^-1, from the right."""
    stride = a.shape[1] * WIDTH
    one, two = m * stride, (m + 1) * stride
    for p in range(m - 1, -1, -1):
        reciprocal = load(a, p * stride + p * WIDTH)
        x, y = load(a, one + p * WIDTH) * reciprocal, load(a, two + p * WIDTH) * reciprocal
        store(a, one + p * WIDTH, x)
        store(a, two + p * WIDTH, y)
        for q in range(p):
            entry = load(a, p * stride + q * WIDTH)
            store(a, one + q * WIDTH, load(a, one + q * WIDTH) - x * entry)
            store(a, two + q * WIDTH, load(a, two + q * WIDTH) - y * entry)
