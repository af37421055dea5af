"""Compiled algebra on a stack of small banded matrices, one for each wavenumber.

`bands[w, c, o]` is the entry in column c of matrix w that lies o rows below the diagonal, and
`x[w, c, :]` is row c of its right-hand sides. Each routine covers matrices first to last - 1.
Offsets are unsigned, which spares the test for a negative index and lets loops vectorise.
"""

import numpy as np
from numba import uint64

from ..._jit import jit
from ..._types import Floats

_compiled = jit(fastmath={"reassoc", "contract"}, error_model="numpy")


@_compiled
def _add(y: Floats, at: int, factor: float, x: Floats, start: int, count: int) -> None:
    for i in range(uint64(count)):
        y[uint64(at) + i] += factor * x[uint64(start) + i]


@_compiled
def dot(x: Floats, at: int, y: Floats, start: int, count: int) -> float:
    total = 0.0
    for i in range(uint64(count)):
        total += x[uint64(at) + i] * y[uint64(start) + i]
    return total


@_compiled
def _eliminate(row: Floats, weights: Floats, count: int, x: Floats, start: int) -> None:
    """Take from `row` a weighted sum of `count` consecutive rows of x, four at a time."""
    k = uint64(len(row))
    a = uint64(start)
    for o in range(0, count - 3, 4):
        p, q, r, s = weights[o], weights[o + 1], weights[o + 2], weights[o + 3]
        b, c, d = a + k, a + k + k, a + k + k + k
        for i in range(k):
            row[i] -= p * x[a + i] + q * x[b + i] + r * x[c + i] + s * x[d + i]
        a = d + k
    for o in range(count - count % 4, count):
        for i in range(k):
            row[i] -= weights[o] * x[a + i]
        a += k


@_compiled
def dots(x: Floats, at: int, rows: tuple[int, int, int, int], k: int) -> tuple[float, ...]:
    """The products of one row of x, at offset `at`, with four others."""
    p = q = r = s = 0.0
    a, b, c, d = uint64(rows[0]), uint64(rows[1]), uint64(rows[2]), uint64(rows[3])
    for i in range(uint64(k)):
        value = x[uint64(at) + i]
        p += value * x[a + i]
        q += value * x[b + i]
        r += value * x[c + i]
        s += value * x[d + i]
    return p, q, r, s


@_compiled
def factor(first: int, last: int, bands: Floats) -> bool:
    """Cholesky factors, in place. False if a matrix is not positive definite."""
    _, n, width = bands.shape
    column = np.empty(width)
    for w in range(first, last):
        a = bands[w].ravel()
        for c in range(n):
            if not 0 < a[c * width] < np.inf:
                return False
            count = min(width, n - c)
            scale = 1 / np.sqrt(a[c * width])
            for o in range(count):
                column[o] = a[c * width + o] = a[c * width + o] * scale
            for o in range(1, count):
                _add(a, (c + o) * width, -column[o], column, o, count - o)
    return True


@_compiled
def _forward(lower: Floats, x: Floats, out: Floats, start: int) -> None:
    """out = L^-1 x from row `start` on, where x holds some rows from there and the rest are 0."""
    n, width = lower.shape
    k = x.shape[1]
    row, weights, flat = np.empty(k), np.empty(width), out.ravel()
    for c in range(start, n):
        for i in range(k):
            row[i] = x[c - start, i] if c - start < len(x) else 0.0
        count = min(width - 1, c - start)
        for o in range(count):
            weights[o] = lower[c - count + o, count - o]
        _eliminate(row, weights, count, flat, (c - count) * k)
        scale = 1 / lower[c, 0]
        for i in range(k):
            out[c, i] = row[i] * scale


@_compiled
def solve(first: int, last: int, bands: Floats, x: Floats, out: Floats) -> None:
    """out = (L L')^-1 x."""
    _, n, width = bands.shape
    k = x.shape[2]
    row, weights = np.empty(k), np.empty(width)
    for w in range(first, last):
        lower, result = bands[w], out[w]
        flat = result.ravel()
        _forward(lower, x[w], result, 0)
        for c in range(n - 1, -1, -1):
            count = min(width, n - c) - 1
            for i in range(k):
                row[i] = result[c, i]
            for o in range(count):
                weights[o] = lower[c, o + 1]
            _eliminate(row, weights, count, flat, (c + 1) * k)
            scale = 1 / lower[c, 0]
            for i in range(k):
                result[c, i] = row[i] * scale


@_compiled
def quadratic(first: int, last: int, bands: Floats, x: Floats, start: int) -> Floats:
    """The sum over w of x' (L L')^-1 x for each column, where x's rows begin at row `start`."""
    n, k = bands.shape[1], x.shape[2]
    total, solved = np.zeros(k), np.empty((n, k))
    for w in range(first, last):
        _forward(bands[w], x[w], solved, start)
        for c in range(start, n):
            for i in range(k):
                total[i] += solved[c, i] ** 2
    return total


@_compiled
def multiply(first: int, last: int, bands: Floats, x: Floats, out: Floats) -> None:
    """out += L x."""
    _, n, width = bands.shape
    k = x.shape[2]
    for w in range(first, last):
        source, result = x[w].ravel(), out[w].ravel()
        for c in range(n):
            for o in range(min(width, n - c)):
                _add(result, (c + o) * k, bands[w, c, o], source, c * k, k)


@_compiled
def invert(first: int, last: int, bands: Floats, weights: Floats, out: Floats) -> None:
    """out[w] = weights[w] (L L')^-1 on the band, by Takahashi's recursion."""
    _, n, width = bands.shape
    span = 2 * width  # entry (i, j) of the inverse, on either side, is at width + i * span + j
    inverse, column = np.zeros(n * (span + 1) + span), np.empty(width)
    for w in range(first, last):
        for c in range(n - 1, -1, -1):
            count = min(width, n - c)
            scale = 1 / bands[w, c, 0]
            for o in range(1, count):
                column[o - 1] = bands[w, c, o] * scale
            here = width + c * span + c
            diagonal = scale * scale
            for o in range(1, count):
                entry = -dot(inverse, here + o * span + 1, column, 0, count - 1)
                inverse[here + o] = inverse[here + o * span] = entry
                diagonal -= entry * column[o - 1]
            inverse[here] = diagonal
            for o in range(width):
                out[w, c, o] = weights[w] * inverse[here + o] if o < count else 0.0


@_compiled
def add_outer(first: int, last: int, x: Floats, out: Floats) -> None:
    """out += x x' on the band."""
    _, n, width = out.shape
    k = x.shape[2]
    for w in range(first, last):
        flat = x[w].ravel()
        for c in range(n):
            count = min(width, n - c)
            for o in range(0, count - 3, 4):
                at = (c + o) * k
                products = dots(flat, c * k, (at, at + k, at + 2 * k, at + 3 * k), k)
                for i in range(4):
                    out[w, c, o + i] += products[i]
            for o in range(count - count % 4, count):
                out[w, c, o] += dot(flat, c * k, flat, (c + o) * k, k)
