"""Loops over the pairs of places in four blocks at once, which read a `Table` or its gradient.

Points have shape (m + 1, axes, 4), with the lane last. Axes after the third are terrain, along
which a metric is diagonal. Pairs are numbered row by row below the
diagonal, and `u`, of shape (pairs, 4), is where each lies in the table.
"""

import numpy as np

from ..._jit import jit
from ..._lanes import (
    PIECE_BITS,
    WIDTH,
    Lanes,
    if_less,
    into_piece,
    load,
    splat,
    store,
    total,
    transpose,
)
from ..._types import Floats, Ints


@jit()
def mapped(metric: Floats, steps: Floats) -> Floats:
    """M h, for each chord h."""
    out = np.empty(steps.shape)
    for p in range(len(steps)):
        x, y, z = _point(steps, p)
        for axis in range(3):
            value = splat(metric[axis, 0]) * x + splat(metric[axis, 1]) * y
            store(out, (steps.shape[1] * p + axis) * WIDTH, value + splat(metric[axis, 2]) * z)
        for axis in range(3, steps.shape[1]):
            value = splat(metric[axis, axis]) * _along(steps, p, axis)
            store(out, (steps.shape[1] * p + axis) * WIDTH, value)
    return out


@jit(forceinline=True)
def _point(points: Floats, p: int) -> tuple[Lanes, Lanes, Lanes]:
    return _along(points, p, 0), _along(points, p, 1), _along(points, p, 2)


@jit(forceinline=True)
def _along(points: Floats, p: int, axis: int) -> Lanes:
    return load(points, (points.shape[1] * p + axis) * WIDTH)


@jit()
def locate(points: Floats, axes: int, scale: Floats, u: Floats) -> None:
    """The u of each pair, row by row. Whatever the points are, it lies within the table."""
    top, bend, floor = splat(scale[0]), splat(scale[1]), splat(scale[2])
    start, origin, one = splat(scale[3]), splat(scale[4]), splat(1.0)
    flat, per_top, pair = scale[1] == 0, one / top, 0
    for p in range(1, len(points)):
        own = _point(points, p)
        for q in range(p):
            other = _point(points, q)
            x, y, z = own[0] - other[0], own[1] - other[1], own[2] - other[2]
            square = x * x + y * y + z * z
            for axis in range(3, axes):
                x = _along(points, p, axis) - _along(points, q, axis)
                square = square + x * x
            if flat:
                value = square * per_top
            else:
                rest = top - bend * square
                value = square / if_less(floor, rest, rest, floor)
            store(u, pair * WIDTH, if_less(value, start, origin, if_less(value, one, value, one)))
            pair += 1


@jit(forceinline=True)
def _rows(bits: Ints, pair: int, shift: int) -> tuple[int, ...]:
    """Where the cubic of a pair begins, in each lane."""
    k = np.uint64(pair)
    return (
        ((bits[k, 0] >> PIECE_BITS) + shift) * WIDTH,
        ((bits[k, 1] >> PIECE_BITS) + shift) * WIDTH,
        ((bits[k, 2] >> PIECE_BITS) + shift) * WIDTH,
        ((bits[k, 3] >> PIECE_BITS) + shift) * WIDTH,
    )


@jit(forceinline=True)
def _cubic(bits: Ints, pair: int, shift: int, cubics: Floats) -> tuple[Lanes, ...]:
    i, j, k, n = _rows(bits, pair, shift)
    return transpose(load(cubics, i), load(cubics, j), load(cubics, k), load(cubics, n))


@jit()
def look_up(u: Floats, shift: int, cubics: Floats, add: bool, m: int, a: Floats) -> None:
    """Write one term's covariances below the diagonal, or add them."""
    bits, pair = u.view(np.int64), 0
    for p in range(1, m + 1):
        for q in range(p):
            c0, c1, c2, c3 = _cubic(bits, pair, shift, cubics)
            t, at = into_piece(load(u, pair * WIDTH)), (p * a.shape[1] + q) * WIDTH
            value = c0 + t * (c1 + t * (c2 + t * c3))
            store(a, at, value + load(a, at) if add else value)
            pair += 1


@jit()
def fade(times: Floats, rate: float, a: Floats, factors: Floats, slopes: Floats) -> None:
    """Multiply each covariance by exp(-rate lag). Keep that factor, and its slope in the rate."""
    pair = 0
    for p in range(1, len(times)):
        for q in range(p):
            for lane in range(WIDTH):
                lag = abs(times[p, lane] - times[q, lane])
                factors[pair, lane] = np.exp(-rate * lag) if lag else 1.0
                a[p, q, lane] *= factors[pair, lane]
                slopes[pair, lane] = -lag * a[p, q, lane]
            pair += 1


@jit()
def sum_over_pairs(x: Floats, e: Floats, w: Floats) -> float:
    """That of x times the gradient w e' + e w'."""
    found, pair = splat(0.0), 0
    for p in range(1, len(e)):
        for q in range(p):
            g = load(w, p * WIDTH) * load(e, q * WIDTH) + load(e, p * WIDTH) * load(w, q * WIDTH)
            found = found + g * load(x, pair * WIDTH)
            pair += 1
    return total(found)


@jit()
def add_to_cubics(
    u: Floats, shift: int, e: Floats, w: Floats, factors: Floats, in_cubics: Floats
) -> None:
    """The transpose of `look_up`, for the gradient w e' + e w' times any `factors` of `fade`."""
    bits, pair, faded = u.view(np.int64), 0, len(factors) > 0
    for p in range(1, len(e)):
        own_e, own_w = load(e, p * WIDTH), load(w, p * WIDTH)
        for q in range(p):
            t = into_piece(load(u, pair * WIDTH))
            g = own_w * load(e, q * WIDTH) + own_e * load(w, q * WIDTH)
            if faded:
                g = g * load(factors, pair * WIDTH)
            rows, powers = _rows(bits, pair, shift), transpose(g, g * t, g * t * t, g * t * t * t)
            for lane in range(WIDTH):
                store(in_cubics, rows[lane], load(in_cubics, rows[lane]) + powers[lane])
            pair += 1


@jit()
def add_to_moments(
    u: Floats,
    shift: int,
    cubics: Floats,
    steps: Floats,
    e: Floats,
    w: Floats,
    factors: Floats,
    moments: Floats,
) -> None:
    """Add up h h' times the gradient in u, over the chords h of all pairs."""
    bits, pair = u.view(np.int64), 0
    gradients = np.empty(u.shape)  # One loop for all of this would run out of registers.
    for p in range(1, len(e)):
        own_e, own_w = load(e, p * WIDTH), load(w, p * WIDTH)
        for q in range(p):
            _, c1, c2, c3 = _cubic(bits, pair, shift, cubics)
            t = into_piece(load(u, pair * WIDTH))
            g = own_w * load(e, q * WIDTH) + own_e * load(w, q * WIDTH)
            store(gradients, pair * WIDTH, g * (c1 + t * (c2 + c2 + splat(3.0) * t * c3)))
            pair += 1
    for pair in range(len(factors)):
        store(gradients, pair * WIDTH, load(gradients, pair * WIDTH) * load(factors, pair * WIDTH))
    xx = xy = xz = yy = yz = zz = splat(0.0)
    pair = 0
    for p in range(1, len(e)):
        own = _point(steps, p)
        for q in range(p):
            other, g = _point(steps, q), load(gradients, pair * WIDTH)
            x, y, z = own[0] - other[0], own[1] - other[1], own[2] - other[2]
            xx, xy, xz = xx + g * x * x, xy + g * x * y, xz + g * x * z
            yy, yz, zz = yy + g * y * y, yz + g * y * z, zz + g * z * z
            pair += 1
    sums = xx, xy, xz, xy, yy, yz, xz, yz, zz
    for k in range(9):
        moments[k // 3, k % 3] += total(sums[k])
    for axis in range(3, steps.shape[1]):
        xx, pair = splat(0.0), 0
        for p in range(1, len(e)):
            for q in range(p):
                x = _along(steps, p, axis) - _along(steps, q, axis)
                xx = xx + load(gradients, pair * WIDTH) * x * x
                pair += 1
        moments[axis, axis] += total(xx)
