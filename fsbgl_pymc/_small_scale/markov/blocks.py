"""The regression of each place on its neighbours, and its gradient.

A block is the covariance C of a place's m neighbours and, last, the place itself. The last row of
its Cholesky factor is l = L^-1 C_ci, which gives the weights L'^-1 l and the variance C_ii - l'l.

Four blocks go through every step together, one in each vector lane. So a workspace has the lane
as its last axis, and entry (p, q) of all four matrices is `load(a, p * stride + 4 * q)`.
"""

import numpy as np

from ..._geometry import Geometry
from ..._jit import jit
from ..._threads import spread
from ..._types import Floats, Ints, NotPositiveDefinite
from ..kernel import Kernel
from .lanes import (
    PIECE_BITS,
    WIDTH,
    Lanes,
    if_less,
    into_piece,
    load,
    splat,
    sqrt,
    store,
    total,
    transpose,
)
from .table import Table, aligned, in_theta, tabulate

_TILE = 4  # The rows that `_factor` takes at once.
_PAIR_FLOPS = 40  # The time to look up one covariance, as so many operations.
_NOT_DEFINITE = "The covariance of a place's neighbours is not positive definite."


def regress(
    geometry: Geometry,
    kernel: Kernel,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    first: int = 0,
) -> tuple[Floats, Floats]:
    """The weights C_cc^-1 C_ci, (k, m), and the variances C_ii - C_ic C_cc^-1 C_ci, (k,).

    They are those of the k rows from `first` on, and C is the kernel plus diag(nugget). Padding
    gets weight 0. A variance is returned as it comes, even if it is not positive.
    """
    inputs = _inputs(geometry, kernel, xyz, nugget, neighbours, first)
    weights, variances = np.empty(neighbours.shape), np.empty(len(neighbours))
    spread(_regress, _groups(neighbours), _flops(neighbours), *inputs, first, weights, variances)
    if not np.isfinite(variances).all():  # A pivot that is not positive ends up here.
        raise NotPositiveDefinite(_NOT_DEFINITE)
    return weights, variances


def pull_back(
    geometry: Geometry,
    kernel: Kernel,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    in_weights: Floats,
    in_variances: Floats,
) -> tuple[Floats, Floats]:
    """Turn gradients in the results of `regress` into those in `kernel.theta` and the nugget.

    With e = (-weights, 1) and w = in_variance e + (C_cc^-1 in_weights, 0), a change dC in a block
    changes the objective by w' dC e.
    """
    table, *inputs = _inputs(geometry, kernel, xyz, nugget, neighbours, 0)
    if in_weights.shape != neighbours.shape or in_variances.shape != (len(neighbours),):
        raise ValueError(f"Expected gradients for weights of shape {neighbours.shape}.")
    given = [np.ascontiguousarray(part, np.float64) for part in (in_weights, in_variances)]

    def some(start: int, stop: int) -> list[Floats]:
        sums = [
            aligned(np.zeros_like(table.cubics)),
            np.zeros_like(table.metrics),
            np.zeros(len(xyz)),
        ]
        _pull_back(start, stop, table, *inputs, *given, *sums)
        return sums

    parts = spread(some, _groups(neighbours), 2 * _flops(neighbours))
    in_cubics, moments, in_nugget = (np.sum(sums, axis=0) for sums in zip(*parts, strict=True))
    # u = |M h|^2 / top has the gradient 2 M h h' / top.
    in_metrics = 2 * table.metrics @ moments / table.scales[:, :1, None]
    return in_theta(geometry, kernel, in_cubics, in_metrics, in_nugget.sum()), in_nugget


def _inputs(
    geometry: Geometry, kernel: Kernel, xyz: Floats, nugget: Floats, neighbours: Ints, first: int
) -> tuple[Table, Floats, Floats, Ints]:
    if nugget.shape != (len(xyz),) or first + len(neighbours) > len(xyz):
        raise ValueError(f"The nugget or the neighbours do not fit {len(xyz)} places.")
    if not all(np.isfinite(part).all() for part in (kernel.theta, nugget, xyz)):
        raise NotPositiveDefinite("The covariance matrix has entries that are not finite.")
    return (
        tabulate(geometry, kernel),
        np.ascontiguousarray(xyz, np.float64),
        np.ascontiguousarray(nugget, np.float64),
        np.ascontiguousarray(neighbours, np.int32),
    )


def _groups(neighbours: Ints) -> int:
    return -(-len(neighbours) // WIDTH)


def _flops(neighbours: Ints) -> float:
    k, m = neighbours.shape
    return k * (m + 1) ** 2 * (_PAIR_FLOPS / 2 + m / 3)


@jit()
def _regress(
    start: int,
    stop: int,
    table: Table,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    first: int,
    weights: Floats,
    variances: Floats,
) -> None:
    k, m = neighbours.shape
    a, steps, u = _workspace(m, len(table.shifts))
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, first, group, steps, u, a)
        _factor(a, m, m + 1)
        variance = load(a, (m * a.shape[1] + m) * WIDTH)
        for q in range(m):
            entry = load(a, (m * a.shape[1] + q) * WIDTH)
            variance -= entry * entry
        store(a, (m * a.shape[1] + m) * WIDTH, variance)
        _solve_back(a, m)
        for lane in range(min(WIDTH, k - group * WIDTH)):
            i = group * WIDTH + lane
            variances[i] = a[m, m, lane]
            for q in range(m):
                weights[i, q] = a[m, q, lane]


@jit()
def _pull_back(
    start: int,
    stop: int,
    table: Table,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    in_weights: Floats,
    in_variances: Floats,
    in_cubics: Floats,
    moments: Floats,
    in_nugget: Floats,
) -> None:
    """The gradient in the weights rides through the factorisation as one more row."""
    k, m = neighbours.shape
    a, steps, u = _workspace(m, len(table.shifts))
    e, w = np.zeros((m + 1, WIDTH)), np.zeros((m + 1, WIDTH))
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, np.int64(0), group, steps, u, a)
        used = min(WIDTH, k - group * WIDTH)
        for lane in range(WIDTH):
            i = group * WIDTH + lane
            e[m, lane], w[m, lane] = 1.0, in_variances[i] if lane < used else 0.0
            for q in range(m):
                real = lane < used and neighbours[i, q] >= 0
                a[m + 1, q, lane] = in_weights[i, q] if real else 0.0
        _factor(a, m, m + 2)
        _solve_back(a, m)
        for q in range(m):
            weight, solved = (m * a.shape[1] + q) * WIDTH, ((m + 1) * a.shape[1] + q) * WIDTH
            store(e, q * WIDTH, splat(0.0) - load(a, weight))
            store(w, q * WIDTH, load(a, solved) - load(w, m * WIDTH) * load(a, weight))
        for lane in range(used):
            i = group * WIDTH + lane
            in_nugget[i] += w[m, lane]
            for q in range(m):
                if neighbours[i, q] >= 0:
                    in_nugget[neighbours[i, q]] += w[q, lane] * e[q, lane]
        for term in range(len(table.shifts)):
            _add_to_cubics(u[term], table.shifts[term], e, w, in_cubics)
            if term:
                _add_to_moments(
                    u[term], table.shifts[term], table.cubics, steps, e, w, moments[term]
                )


@jit()
def _workspace(m: int, terms: int) -> tuple[Floats, Floats, Floats]:
    """Matrices with spare rows for `_factor`'s last tile, chords, and each term's u for all pairs.

    An odd stride keeps the rows of a matrix from competing for the same lines of the cache.
    """
    a = np.zeros((m + 1 + _TILE, (m + 1) | 1, WIDTH))
    return a, np.zeros((m + 1, 3, WIDTH)), np.zeros((terms, m * (m + 1) // 2, WIDTH))


@jit()
def _fill(
    table: Table,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    first: int,
    group: int,
    steps: Floats,
    u: Floats,
    a: Floats,
) -> None:
    """Find four blocks' chords to the neighbours, `steps`, then `u`, then lower triangles, `a`.

    Lanes past the last row repeat it. Padding gets a row and a column of the identity.
    """
    k, m = neighbours.shape
    padded = False
    for lane in range(WIDTH):
        i = min(group * WIDTH + lane, k - 1)
        own = np.uint64(first + i)
        x, y, z = xyz[own, 0], xyz[own, 1], xyz[own, 2]
        a[m, m, lane] = table.variance + nugget[own]
        for p in range(m):
            padded |= neighbours[i, p] < 0
            j = own if neighbours[i, p] < 0 else np.uint64(neighbours[i, p])
            steps[p, 0, lane] = xyz[j, 0] - x
            steps[p, 1, lane] = xyz[j, 1] - y
            steps[p, 2, lane] = xyz[j, 2] - z
            a[p, p, lane] = table.variance + nugget[j]
    for term in range(len(table.shifts)):
        _locate(_mapped(table.metrics[term], steps) if term else steps, table.scales[term], u[term])
        _look_up(u[term], table.shifts[term], table.cubics, term > 0, m, a)
    for lane in range(WIDTH if padded else 0):
        for p in range(m):
            if neighbours[min(group * WIDTH + lane, k - 1), p] < 0:
                for q in range(m + 1):
                    a[max(p, q), min(p, q), lane] = p == q


@jit()
def _mapped(metric: Floats, steps: Floats) -> Floats:
    out = np.empty(steps.shape)
    for p in range(len(steps)):
        x, y, z = _point(steps, p)
        for axis in range(3):
            value = splat(metric[axis, 0]) * x + splat(metric[axis, 1]) * y
            store(out, (3 * p + axis) * WIDTH, value + splat(metric[axis, 2]) * z)
    return out


@jit(forceinline=True)
def _point(points: Floats, p: int) -> tuple[Lanes, Lanes, Lanes]:
    at = 3 * WIDTH * p
    return load(points, at), load(points, at + WIDTH), load(points, at + 2 * WIDTH)


@jit()
def _locate(points: Floats, scale: Floats, u: Floats) -> None:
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
            if flat:
                value = square * per_top
            else:
                rest = top - bend * square
                value = square / if_less(floor, rest, rest, floor)
            store(u, pair * WIDTH, if_less(value, start, origin, if_less(value, one, value, one)))
            pair += 1


@jit(forceinline=True)
def _row(bits: Ints, pair: int, lane: int, shift: int) -> int:
    """Where the cubic of a pair begins."""
    return ((bits[np.uint64(pair), lane] >> PIECE_BITS) + shift) * WIDTH


@jit(forceinline=True)
def _cubic(bits: Ints, pair: int, shift: int, cubics: Floats) -> tuple[Lanes, ...]:
    return transpose(
        load(cubics, _row(bits, pair, 0, shift)),
        load(cubics, _row(bits, pair, 1, shift)),
        load(cubics, _row(bits, pair, 2, shift)),
        load(cubics, _row(bits, pair, 3, shift)),
    )


@jit()
def _look_up(u: Floats, shift: int, cubics: Floats, add: bool, m: int, a: Floats) -> None:
    """Write one term's covariances below the diagonal, or add them."""
    bits, pair = u.view(np.int64), np.int64(0)
    for p in range(1, m + 1):
        for q in range(p):
            c0, c1, c2, c3 = _cubic(bits, pair, shift, cubics)
            t, at = into_piece(load(u, pair * WIDTH)), (p * a.shape[1] + q) * WIDTH
            value = c0 + t * (c1 + t * (c2 + t * c3))
            store(a, at, value + load(a, at) if add else value)
            pair += 1


@jit()
def _add_to_cubics(u: Floats, shift: int, e: Floats, w: Floats, in_cubics: Floats) -> None:
    """The transpose of `_look_up`, for the gradient w e' + e w'."""
    bits, pair = u.view(np.int64), np.int64(0)
    for p in range(1, len(e)):
        own_e, own_w = load(e, p * WIDTH), load(w, p * WIDTH)
        for q in range(p):
            t = into_piece(load(u, pair * WIDTH))
            g = own_w * load(e, q * WIDTH) + own_e * load(w, q * WIDTH)
            powers = transpose(g, g * t, g * t * t, g * t * t * t)
            for lane in range(WIDTH):
                at = _row(bits, pair, lane, shift)
                store(in_cubics, at, load(in_cubics, at) + powers[lane])
            pair += 1


@jit()
def _add_to_moments(
    u: Floats, shift: int, cubics: Floats, steps: Floats, e: Floats, w: Floats, moments: Floats
) -> None:
    """Add up h h' times the gradient in u, over the chords h of all pairs."""
    bits, pair = u.view(np.int64), np.int64(0)
    gradients = np.empty(u.shape)  # One loop for all of this would run out of registers.
    for p in range(1, len(e)):
        own_e, own_w = load(e, p * WIDTH), load(w, p * WIDTH)
        for q in range(p):
            _, c1, c2, c3 = _cubic(bits, pair, shift, cubics)
            t = into_piece(load(u, pair * WIDTH))
            g = own_w * load(e, q * WIDTH) + own_e * load(w, q * WIDTH)
            store(gradients, pair * WIDTH, g * (c1 + t * (c2 + c2 + splat(3.0) * t * c3)))
            pair += 1
    xx = xy = xz = yy = yz = zz = splat(0.0)
    pair = np.int64(0)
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


@jit()
def _factor(a: Floats, m: int, rows: int) -> None:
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
def _solve_back(a: Floats, m: int) -> None:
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
