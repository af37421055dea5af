"""Compiled products and solves with a stack of small banded matrices, one for each wavenumber.

`bands[w, c, o]` is the entry in column c of matrix w that lies o rows below the diagonal, and
`x[w, c, :]` is row c of its right-hand sides. Each routine covers matrices first to last - 1.
Offsets are unsigned, which spares the test for a negative index and lets loops vectorise.
"""

import numpy as np
from numba import uint64

from ..._jit import jit
from ..._lanes import load, splat, store, transpose
from ..._types import Floats

_compiled = jit(fastmath={"reassoc", "contract"}, error_model="numpy")
_STRIP = 32
"""So many right-hand sides stay in eight vector registers while a row is eliminated."""
_CACHED = 3000
"""The numbers that stay in a processor's first cache, beside a band's own."""


@_compiled
def _copy(y: Floats, at: int, x: Floats, start: int, count: int) -> None:
    for i in range(uint64(count)):
        y[uint64(at) + i] = x[uint64(start) + i]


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
def _substitute(lower: Floats, x: Floats, out: Floats, start: int, back: bool) -> None:
    """out = L^-1 x or, going `back`, L'^-1 x; in rows `start` onwards. x may be `out`.

    Row c takes off a weighted sum of the `count` rows that were solved just before it. The
    latest comes last, so that the sum can begin while that row is still being finished.
    """
    (n, width), k = lower.shape, out.shape[1]
    flat, source, result = lower.ravel(), x.ravel(), out.ravel()
    row_step, weight_step = (k, 1) if back else (-k, 1 - width)
    column = 0
    while column < k:
        size = _STRIP if k - column >= _STRIP else 8 if k - column >= 8 else 1
        for done in range(n - start):
            c = n - 1 - done if back else start + done
            count, at, weight = min(width - 1, done), c * k + column, c * width
            scale = 1 / flat[uint64(weight)]
            row, weight = at + (count + 1) * row_step, weight + (count + 1) * weight_step
            if size == _STRIP:
                a, b = load(source, at), load(source, at + 4)
                d, e = load(source, at + 8), load(source, at + 12)
                f, g = load(source, at + 16), load(source, at + 20)
                h, i = load(source, at + 24), load(source, at + 28)
                for _ in range(count):
                    row, weight = row - row_step, weight - weight_step
                    w = splat(flat[uint64(weight)])
                    a, b = a - w * load(result, row), b - w * load(result, row + 4)
                    d, e = d - w * load(result, row + 8), e - w * load(result, row + 12)
                    f, g = f - w * load(result, row + 16), g - w * load(result, row + 20)
                    h, i = h - w * load(result, row + 24), i - w * load(result, row + 28)
                for part, value in enumerate((a, b, d, e, f, g, h, i)):
                    store(result, at + 4 * part, value * splat(scale))
            elif size == 8:
                a, b = load(source, at), load(source, at + 4)
                for _ in range(count):
                    row, weight = row - row_step, weight - weight_step
                    w = splat(flat[uint64(weight)])
                    a, b = a - w * load(result, row), b - w * load(result, row + 4)
                store(result, at, a * splat(scale))
                store(result, at + 4, b * splat(scale))
            else:
                rest = source[uint64(at)]
                for _ in range(count):
                    row, weight = row - row_step, weight - weight_step
                    rest -= flat[uint64(weight)] * result[uint64(row)]
                result[uint64(at)] = rest * scale
        column += size


@_compiled
def solve(first: int, last: int, bands: Floats, x: Floats, out: Floats) -> None:
    """out = (L L')^-1 x. If a band's rows of x overflow the cache, each strip is copied apart."""
    (_, n, width), k = bands.shape, x.shape[2]
    room = np.empty(n * _STRIP)
    for w in range(first, last):
        if width * k <= _CACHED:
            _substitute(bands[w], x[w], out[w], 0, False)
            _substitute(bands[w], out[w], out[w], 0, True)
            continue
        source, result = x[w].ravel(), out[w].ravel()
        for column in range(0, k, _STRIP):
            used = min(_STRIP, k - column)
            size = _STRIP if used > 8 else used  # idle columns cost less than narrow strips
            strip = room[: n * size].reshape(n, size)
            strip[:, used:] = 0
            for c in range(n):
                _copy(room, c * size, source, c * k + column, used)
            _substitute(bands[w], strip, strip, 0, False)
            _substitute(bands[w], strip, strip, 0, True)
            for c in range(n):
                _copy(result, c * k + column, room, c * size, used)


@_compiled
def quadratic(first: int, last: int, bands: Floats, x: Floats, start: int) -> Floats:
    """The sum over w of x' (L L')^-1 x for each column, where x's rows begin at row `start`."""
    n, k = bands.shape[1], x.shape[2]
    total, solved = np.zeros(k), np.empty((n, k))
    for w in range(first, last):
        for c in range(start, n):
            for i in range(k):
                solved[c, i] = x[w, c - start, i] if c - start < x.shape[1] else 0.0
        _substitute(bands[w], solved, solved, start, False)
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
def add_outer(first: int, last: int, x: Floats, out: Floats) -> None:
    """out += x x' on the band, in tiles of two rows of x against four.

    A tile that overhangs the last row repeats it, and its surplus products are not kept.
    """
    (_, n, width), k = out.shape, x.shape[2]
    sums, zero = np.empty((2, width + 8)), splat(0.0)
    for w in range(first, last):
        flat, band = x[w].ravel(), out[w].ravel()
        for c in range(0, n, 2):
            one, two = c * k, min(c + 1, n - 1) * k
            for o in range(0, min(width + 1, n - c), 4):
                p, q = (c + o) * k, min(c + o + 1, n - 1) * k
                r, s = min(c + o + 2, n - 1) * k, min(c + o + 3, n - 1) * k
                a = b = d = e = f = g = h = j = zero
                for i in range(0, k - 3, 4):
                    u, v = load(flat, one + i), load(flat, two + i)
                    other = load(flat, p + i)
                    a, f = a + u * other, f + v * other
                    other = load(flat, q + i)
                    b, g = b + u * other, g + v * other
                    other = load(flat, r + i)
                    d, h = d + u * other, h + v * other
                    other = load(flat, s + i)
                    e, j = e + u * other, j + v * other
                a, b, d, e = transpose(a, b, d, e)
                f, g, h, j = transpose(f, g, h, j)
                store(sums, o, (a + b) + (d + e))
                store(sums, width + 8 + o, (f + g) + (h + j))
                for i in range(k - k % 4, k):
                    for lane, at in enumerate((p, q, r, s)):
                        sums[0, o + lane] += flat[one + i] * flat[at + i]
                        sums[1, o + lane] += flat[two + i] * flat[at + i]
            for i in range(min(2, n - c)):
                _add(band, (c + i) * width, 1.0, sums[i], i, min(width, n - c - i))
