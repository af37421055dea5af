"""The Cholesky factors of a stack of banded matrices, and their inverses on the band.

One matrix's columns are too short for vector instructions, so four matrices go side by side, one
in each lane. The layout is that of `bands`, and each routine covers matrices first to last - 1.
"""

import numpy as np
from numba import uint64

from ..._jit import jit
from ..._lanes import WIDTH, load, splat, sqrt, store
from ..._types import Floats

_compiled = jit(error_model="numpy")
_ROWS = 4
"""The entries of a column that are summed at once, each in a register of its own."""


@_compiled
def _interleave(bands: Floats, first: int, last: int, side_by_side: Floats) -> None:
    """Matrices from `first` on into the lanes. Lanes that are left over repeat the last one."""
    _, n, width = bands.shape
    for lane in range(WIDTH):
        matrix = bands[min(first + lane, last - 1)]
        for c in range(n):
            for o in range(uint64(width)):
                side_by_side[c, o, lane] = matrix[c, o]


@_compiled
def factor(first: int, last: int, bands: Floats) -> bool:
    """Cholesky factors, in place. False if a matrix is not positive definite."""
    _, n, width = bands.shape
    lower = np.zeros((n, width + _ROWS, WIDTH))  # the padding stays 0
    stride = (width + _ROWS) * WIDTH
    for w in range(first, last, WIDTH):
        _interleave(bands, w, last, lower)
        for c in range(n):
            scale = splat(0.0)
            for o in range(0, min(width, n - c), _ROWS):
                at = c * stride + o * WIDTH
                p, q = load(lower, at), load(lower, at + 4)
                r, s = load(lower, at + 8), load(lower, at + 12)
                for back in range(1, min(width - o, c + 1)):
                    pivot = (c - back) * stride + back * WIDTH  # L[c, c - back]
                    weight, row = load(lower, pivot), pivot + o * WIDTH
                    p, q = p - weight * load(lower, row), q - weight * load(lower, row + 4)
                    r, s = r - weight * load(lower, row + 8), s - weight * load(lower, row + 12)
                if o == 0:
                    scale = splat(1.0) / sqrt(p)
                for i, value in enumerate((p, q, r, s)):
                    store(lower, at + 4 * i, value * scale)
        for lane in range(min(WIDTH, last - w)):
            matrix = bands[w + lane]
            for c in range(n):
                if not 0 < lower[c, 0, lane] < np.inf:
                    return False
                for o in range(uint64(width)):
                    matrix[c, o] = lower[c, o, lane]
    return True


@_compiled
def invert(first: int, last: int, bands: Floats, weights: Floats, out: Floats) -> None:
    """out[w] = weights[w] (L L')^-1 on the band, by Takahashi's recursion.

    Each column of the inverse is the symmetric block after it times that column of L. The block is
    read once: an entry adds to the sum of its column, in a register, and to that of its row.
    """
    _, n, width = bands.shape
    lower, zero, stride = np.empty((n, width, WIDTH)), splat(0.0), (width + _ROWS) * WIDTH
    inverse = np.zeros((n + _ROWS, width + _ROWS, WIDTH))  # the padding stays 0
    column, sums = np.empty((width + _ROWS, WIDTH)), np.empty((width + _ROWS, WIDTH))
    for w in range(first, last, WIDTH):
        _interleave(bands, w, last, lower)
        for c in range(n - 1, -1, -1):
            count, scale = min(width, n - c), splat(1.0) / load(lower, c * width * WIDTH)
            for o in range(1, count + _ROWS):
                entry = load(lower, (c * width + o) * WIDTH) * scale if o < count else zero
                store(column, o * WIDTH, entry)
                store(sums, o * WIDTH, zero)
            for j in range(1, count, _ROWS):
                # Row i of column j + k is at `start + k * across + i * WIDTH`.
                start, across = (c + j) * stride - j * WIDTH, stride - WIDTH
                a, b = load(column, j * WIDTH), load(column, j * WIDTH + 4)
                d, e = load(column, j * WIDTH + 8), load(column, j * WIDTH + 12)
                p = q = r = s = zero
                for i in range(j + _ROWS, count):
                    at, own = start + i * WIDTH, load(column, i * WIDTH)
                    t, u = load(inverse, at), load(inverse, at + across)
                    v, x = load(inverse, at + 2 * across), load(inverse, at + 3 * across)
                    p, q, r, s = p + t * own, q + u * own, r + v * own, s + x * own
                    store(sums, i * WIDTH, load(sums, i * WIDTH) + t * a + u * b + v * d + x * e)
                for k, total in enumerate((p, q, r, s)):
                    # The tile on the diagonal.
                    for i, own in enumerate((a, b, d, e)):
                        at = start + min(i, k) * across + (j + max(i, k)) * WIDTH
                        total += load(inverse, at) * own
                    store(sums, (j + k) * WIDTH, load(sums, (j + k) * WIDTH) + total)
            diagonal = scale * scale
            for o in range(1, count):
                entry = load(sums, o * WIDTH)
                store(inverse, c * stride + o * WIDTH, zero - entry)
                diagonal += entry * load(column, o * WIDTH)
            store(inverse, c * stride, diagonal)
        for lane in range(min(WIDTH, last - w)):
            matrix, weight_of = out[w + lane], weights[w + lane]
            for c in range(n):
                for o in range(uint64(width)):  # past the last row, the inverse is still 0
                    matrix[c, o] = weight_of * inverse[c, o, lane]
