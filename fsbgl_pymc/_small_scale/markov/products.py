"""Products and triangular solves with B, the sparse matrix of Vecchia's weights.

Row i of B has weights[i, j] in column neighbours[i, j], and a row's padding (-1) comes last.
Every x has shape (rows, columns). Loops take the columns sixteen, four and then one at a time.
A wide x is worked through in strips, whose rows stay in the cache while their neighbours read them.
"""

from collections.abc import Sequence

import numpy as np

from ..._jit import jit
from ..._lanes import load, splat, store, total, transpose
from ..._threads import spread
from ..._types import Bools, Floats, Ints

_ROW_FLOPS = 12  # The time to fetch a neighbour's row, as so many operations.
_NO_VARIANCES = np.empty(0)
_STRIP = 32


def gather(neighbours: Ints, weights: Floats, x: Floats) -> Floats:
    """B x."""
    neighbours, weights, x = _packed(neighbours, weights, x)
    out = np.zeros((len(neighbours), x.shape[1]))
    spread(_gather, len(out), _flops(neighbours, x), neighbours, weights, x, out)
    return out


def scatter(neighbours: Ints, weights: Floats, x: Floats, n: int) -> Floats:
    """B' x, where B has n columns."""
    return _transposed(neighbours, weights, _NO_VARIANCES, x, n)


def precision_product(neighbours: Ints, weights: Floats, variances: Floats, x: Floats) -> Floats:
    """(I - B)' diag(1 / variances) (I - B) x."""
    variances = np.ascontiguousarray(variances, np.float64)
    if x.shape[1] <= _STRIP:
        return _transposed(neighbours, weights, variances, x, len(x))
    neighbours, weights, x = _packed(neighbours, weights, x)
    out = np.empty_like(x)
    arguments = neighbours, weights, variances, x, out
    spread(_precision_strips, -(-x.shape[1] // 16), 2 * _flops(neighbours, x), *arguments)
    return out


def moments(
    schedule: Ints, neighbours: Ints, weights: Floats, variances: Floats, outer: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """The `neighbour_products` of r and v, and each r[i] . r[i], over all the arrays' columns a.

    Here r = (I - B)'^-1 a, and v = (I - B)^-1 diag(variances) r.
    """
    neighbours, weights, variances = _packed(neighbours, weights, variances)
    starts = np.cumsum([0, *(x.shape[1] for x in outer)])

    def some(first: int, last: int) -> tuple[Floats, Floats]:
        dots, squares = np.zeros(neighbours.shape), np.zeros(len(neighbours))
        end, strips = min(16 * last, starts[-1]), np.empty((2, 0, 0))
        for low in range(16 * first, end, _STRIP):
            width = min(_STRIP, end - low)
            if (padded := width if width < 3 else -(-width // 4) * 4) != strips.shape[2]:
                strips = np.empty((2, len(neighbours), padded))
            strips[0, :, width:] = 0
            for x, start in zip(outer, starts, strict=False):
                part = x[:, max(low - start, 0) : max(low + width - start, 0)]
                strips[0, :, max(start - low, 0) :][:, : part.shape[1]] = part
            r, v = strips
            _add_moments(schedule, neighbours, weights, variances, r, v, dots, squares)
        return dots, squares

    flops = 6.0 * neighbours.size * (_ROW_FLOPS + starts[-1])
    (dots, squares), *others = spread(some, -(-starts[-1] // 16), flops)
    for more_dots, more_squares in others:
        dots += more_dots
        squares += more_squares
    return dots, squares


def schedule(neighbours: Ints) -> Ints:
    """An order in which each row follows its neighbours, and stays near the rows before it."""
    return _depth_first(np.ascontiguousarray(neighbours, np.int32))


def forward(schedule: Ints, neighbours: Ints, weights: Floats, x: Floats) -> Floats:
    """(I - B)^-1 x."""
    return _solve(schedule, neighbours, weights, x, transposed=False)


def backward(schedule: Ints, neighbours: Ints, weights: Floats, x: Floats) -> Floats:
    """(I - B)'^-1 x."""
    return _solve(schedule, neighbours, weights, x, transposed=True)


def neighbour_products(neighbours: Ints, r: Floats, v: Floats) -> Floats:
    """r[i] . v[neighbours[i, j]] for each i and j, and 0 for padding."""
    neighbours, r, v = _packed(neighbours, r, v)
    out = np.zeros(neighbours.shape)
    spread(_dots, len(out), _flops(neighbours, v), neighbours, r, v, out)
    return out


def _packed(neighbours: Ints, a: Floats, b: Floats) -> tuple[Ints, Floats, Floats]:
    return (
        np.ascontiguousarray(neighbours, np.int32),
        np.ascontiguousarray(a, np.float64),
        np.ascontiguousarray(b, np.float64),
    )


def _flops(neighbours: Ints, x: Floats) -> float:
    return neighbours.size * (_ROW_FLOPS + 2.0 * x.shape[1])


def _transposed(neighbours: Ints, weights: Floats, variances: Floats, x: Floats, n: int) -> Floats:
    """Each thread adds to its own share of the result. The few rows that reach beyond it wait."""
    neighbours, weights, x = _packed(neighbours, weights, x)
    k = len(neighbours)
    out, waiting = np.zeros((n, x.shape[1])), np.ones(k, np.bool_)
    arguments = neighbours, weights, variances, x, waiting, out
    if k and len(spread(_scatter, k, _flops(neighbours, x), *arguments)) > 1:
        _scatter(0, k, *arguments)
    return out


def _solve(order: Ints, neighbours: Ints, weights: Floats, x: Floats, transposed: bool) -> Floats:
    """Rows must wait for each other, so threads share out the columns, in sixteens."""
    neighbours, weights, x = _packed(neighbours, weights, x)

    def some(first: int, last: int) -> Floats:
        part = x[:, 16 * first : 16 * last].copy()
        _substitute(order, neighbours, weights, part, transposed)
        return part

    parts = spread(some, -(-x.shape[1] // 16), _flops(neighbours, x))
    return np.hstack(parts) if len(parts) > 1 else parts[0]


@jit()
def _count(neighbours: Ints, i: int) -> int:
    """The neighbours of row i, without its padding."""
    count = neighbours.shape[1]
    while count and neighbours[i, count - 1] < 0:
        count -= 1
    return count


@jit(fastmath={"contract", "reassoc"}, forceinline=True)
def _collect(neighbours: Ints, weights: Floats, i: int, x: Floats, out: Floats, row: int) -> None:
    """out[row] += B[i] x."""
    count, columns = _count(neighbours, i), x.shape[1]
    for c in range(0, columns - 15, 16):
        to = row * columns + c
        s0, s1, s2, s3 = load(out, to), load(out, to + 4), load(out, to + 8), load(out, to + 12)
        for j in range(count):
            weight, at = splat(weights[i, j]), neighbours[i, j] * columns + c
            s0 += weight * load(x, at)
            s1 += weight * load(x, at + 4)
            s2 += weight * load(x, at + 8)
            s3 += weight * load(x, at + 12)
        store(out, to, s0)
        store(out, to + 4, s1)
        store(out, to + 8, s2)
        store(out, to + 12, s3)
    for c in range(columns & ~15, columns - 3, 4):
        s0 = load(out, row * columns + c)
        for j in range(count):
            s0 += splat(weights[i, j]) * load(x, neighbours[i, j] * columns + c)
        store(out, row * columns + c, s0)
    for c in range(columns & ~3, columns):
        single = 0.0
        for j in range(count):
            single += weights[i, j] * x[np.uint32(neighbours[i, j]), np.uint64(c)]
        out[row, c] += single


@jit(fastmath={"contract"}, forceinline=True)
def _hand_out(neighbours: Ints, weights: Floats, i: int, x: Floats, row: int, out: Floats) -> None:
    """out += B[i]' x[row]."""
    count, columns = _count(neighbours, i), x.shape[1]
    for c in range(0, columns - 15, 16):
        at = row * columns + c
        s0, s1, s2, s3 = load(x, at), load(x, at + 4), load(x, at + 8), load(x, at + 12)
        for j in range(count):
            weight, to = splat(weights[i, j]), neighbours[i, j] * columns + c
            store(out, to, load(out, to) + weight * s0)
            store(out, to + 4, load(out, to + 4) + weight * s1)
            store(out, to + 8, load(out, to + 8) + weight * s2)
            store(out, to + 12, load(out, to + 12) + weight * s3)
    for c in range(columns & ~15, columns - 3, 4):
        s0 = load(x, row * columns + c)
        for j in range(count):
            to = neighbours[i, j] * columns + c
            store(out, to, load(out, to) + splat(weights[i, j]) * s0)
    for c in range(columns & ~3, columns):
        single = x[row, c]
        for j in range(count):
            out[np.uint32(neighbours[i, j]), np.uint64(c)] += weights[i, j] * single


@jit()
def _gather(
    start: int, stop: int, neighbours: Ints, weights: Floats, x: Floats, out: Floats
) -> None:
    for i in range(start, stop):
        _collect(neighbours, weights, i, x, out, i)


@jit(error_model="numpy")
def _scatter(
    start: int,
    stop: int,
    neighbours: Ints,
    weights: Floats,
    variances: Floats,
    x: Floats,
    waiting: Bools,
    out: Floats,
) -> None:
    """Add B' x, or the precision product if there are variances, for the rows that fit a share."""
    low, high = start * len(out) // len(neighbours), stop * len(out) // len(neighbours)
    residual = np.empty((1, x.shape[1]))
    for i in range(start, stop):
        if not waiting[i]:
            continue
        outside = False
        for j in range(_count(neighbours, i)):
            outside |= (neighbours[i, j] < low) | (neighbours[i, j] >= high)
        if outside:
            continue
        waiting[i] = False
        if len(variances):
            for c in range(x.shape[1]):
                residual[0, c] = -x[i, c]
            _collect(neighbours, weights, i, x, residual, 0)
            precision = 1 / variances[i]
            for c in range(x.shape[1]):
                residual[0, c] *= precision
                out[i, c] -= residual[0, c]
            _hand_out(neighbours, weights, i, residual, 0, out)
        else:
            _hand_out(neighbours, weights, i, x, i, out)


@jit(error_model="numpy")
def _precision_strips(
    first: int,
    last: int,
    neighbours: Ints,
    weights: Floats,
    variances: Floats,
    x: Floats,
    out: Floats,
) -> None:
    """The precision product, in the columns from 16 * first up to 16 * last."""
    n, end = len(x), min(16 * last, x.shape[1])
    room, waiting = np.empty((2, n * _STRIP)), np.empty(n, np.bool_)
    for low in range(16 * first, end, _STRIP):
        width = min(_STRIP, end - low)
        padded = -(-width // 4) * 4
        strip, result = (
            room[0, : n * padded].reshape(n, padded),
            room[1, : n * padded].reshape(n, padded),
        )
        strip[:, width:], result[:], waiting[:] = 0, 0, True
        for i in range(n):
            for c in range(np.uint64(width)):
                strip[i, c] = x[i, np.uint64(low) + c]
        _scatter(0, n, neighbours, weights, variances, strip, waiting, result)
        for i in range(n):
            for c in range(np.uint64(width)):
                out[i, np.uint64(low) + c] = result[i, c]


@jit(fastmath={"contract", "reassoc"})
def _add_moments(
    order: Ints,
    neighbours: Ints,
    weights: Floats,
    variances: Floats,
    r: Floats,
    v: Floats,
    dots: Floats,
    squares: Floats,
) -> None:
    """One strip's share of `moments`. `r` comes holding a, and `v` is room to work in."""
    _substitute(order, neighbours, weights, r, True)
    for i in range(len(r)):
        square, variance = 0.0, variances[i]
        for c in range(np.uint64(r.shape[1])):
            square += r[i, c] * r[i, c]
            v[i, c] = r[i, c] * variance
        squares[i] += square
    _substitute(order, neighbours, weights, v, False)
    _dots(0, len(r), neighbours, r, v, dots)


@jit()
def _substitute(
    order: Ints, neighbours: Ints, weights: Floats, x: Floats, transposed: bool
) -> None:
    if transposed:
        for i in order[::-1]:
            _hand_out(neighbours, weights, i, x, i, x)
    else:
        for i in order:
            _collect(neighbours, weights, i, x, x, i)


@jit(fastmath={"contract"})
def _dots(start: int, stop: int, neighbours: Ints, r: Floats, v: Floats, out: Floats) -> None:
    """Add to `out`, for four neighbours at a time and then for one."""
    columns, width = r.shape[1], out.shape[1]
    for i in range(start, stop):
        count, own = _count(neighbours, i), i * columns
        for j in range(0, count - 3 if columns >= 4 else 0, 4):
            a, b = neighbours[i, j] * columns, neighbours[i, j + 1] * columns
            d, e = neighbours[i, j + 2] * columns, neighbours[i, j + 3] * columns
            s0 = s1 = s2 = s3 = splat(0.0)
            for c in range(0, columns - 3, 4):
                x = load(r, own + c)
                s0, s1 = s0 + x * load(v, a + c), s1 + x * load(v, b + c)
                s2, s3 = s2 + x * load(v, d + c), s3 + x * load(v, e + c)
            s0, s1, s2, s3 = transpose(s0, s1, s2, s3)
            store(out, i * width + j, load(out, i * width + j) + (s0 + s1) + (s2 + s3))
        for j in range(count & ~3, count if columns >= 4 else 0):
            s0 = splat(0.0)
            for c in range(0, columns - 3, 4):
                s0 += load(r, own + c) * load(v, neighbours[i, j] * columns + c)
            out[i, j] += total(s0)
        for c in range(columns & ~3, columns):
            single = r[i, c]
            for j in range(count):
                out[i, j] += single * v[np.uint32(neighbours[i, j]), np.uint64(c)]


@jit()
def _depth_first(neighbours: Ints) -> Ints:
    n, count = neighbours.shape
    order, path = np.empty(n, np.int64), np.empty(n, np.int64)
    tried = np.full(n, -1, np.int32)  # How many of a row's neighbours; -1 until it is reached.
    done = 0
    for root in range(n):
        if tried[root] >= 0:
            continue
        path[0], tried[root], depth = root, 0, 0
        while depth >= 0:
            i = path[depth]
            j = tried[i]
            while j < count and (neighbours[i, j] < 0 or tried[neighbours[i, j]] >= 0):
                j += 1
            tried[i] = j
            if j < count:
                depth += 1
                path[depth], tried[neighbours[i, j]] = neighbours[i, j], 0
            else:
                order[done] = i
                done, depth = done + 1, depth - 1
    return order
