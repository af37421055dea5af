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
    WIDTH,
    Lanes,
    if_less,
    into_piece,
    load,
    pieces,
    splat,
    sqrt,
    store,
    total,
    transpose,
)
from .table import Table, in_theta, tabulate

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
        sums = [np.zeros_like(table.cubics), np.zeros_like(table.metrics), np.zeros(len(xyz))]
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
    a, steps, mapped = _workspace(m)
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, first, group, steps, mapped, a)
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
    a, steps, mapped = _workspace(m)
    e, w = np.zeros((m + 1, WIDTH)), np.zeros((m + 1, WIDTH))
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, np.int64(0), group, steps, mapped, a)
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
            _map(table.metrics, term, steps, mapped)
            _add_to_cubics(table, term, mapped, e, w, in_cubics)
            if term:
                _add_to_moments(table, term, mapped, steps, e, w, moments)


@jit()
def _workspace(m: int) -> tuple[Floats, Floats, Floats]:
    """Matrices with spare rows for `_factor`'s last tile, and two sets of coordinates.

    An odd stride keeps the rows of a matrix from competing for the same lines of the cache.
    """
    a = np.zeros((m + 1 + _TILE, (m + 1) | 1, WIDTH))
    return a, np.zeros((m + 1, 3, WIDTH)), np.zeros((m + 1, 3, WIDTH))


@jit()
def _fill(
    table: Table,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    first: int,
    group: int,
    steps: Floats,
    mapped: Floats,
    a: Floats,
) -> None:
    """Put the lower triangles of four blocks in `a`, and the chords to the neighbours in `steps`.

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
        _map(table.metrics, term, steps, mapped)
        _look_up(table, term, mapped, a)
    for lane in range(WIDTH if padded else 0):
        for p in range(m):
            if neighbours[min(group * WIDTH + lane, k - 1), p] < 0:
                for q in range(m + 1):
                    a[max(p, q), min(p, q), lane] = p == q


@jit()
def _map(metrics: Floats, term: int, steps: Floats, mapped: Floats) -> None:
    """mapped = M steps, for one term's metric M."""
    for p in range(len(steps)):
        x, y, z = _point(steps, p)
        for axis in range(3):
            value = splat(metrics[term, axis, 0]) * x + splat(metrics[term, axis, 1]) * y
            store(mapped, (3 * p + axis) * WIDTH, value + splat(metrics[term, axis, 2]) * z)


@jit(forceinline=True)
def _point(points: Floats, p: int) -> tuple[Lanes, Lanes, Lanes]:
    at = 3 * WIDTH * p
    return load(points, at), load(points, at + WIDTH), load(points, at + 2 * WIDTH)


@jit(forceinline=True)
def _scale(scales: Floats, term: int) -> tuple[Lanes, ...]:
    top, bend, floor = splat(scales[term, 0]), splat(scales[term, 1]), splat(scales[term, 2])
    return top, bend, floor, splat(scales[term, 3]), splat(scales[term, 4])


@jit(forceinline=True)
def _locate(own: tuple[Lanes, ...], other: tuple[Lanes, ...], scale: tuple[Lanes, ...]) -> Lanes:
    """The u of a pair of points. Whatever they are, it lies within the table."""
    top, bend, floor, start, origin = scale
    x, y, z = own[0] - other[0], own[1] - other[1], own[2] - other[2]
    square = x * x + y * y + z * z
    rest = top - bend * square
    u = square / if_less(floor, rest, rest, floor)
    return if_less(u, start, origin, if_less(u, splat(1.0), u, splat(1.0)))


@jit(forceinline=True)
def _coefficients(cubics: Floats, shift: int, u: Lanes) -> tuple[Lanes, ...]:
    i, j, k, n = pieces(u)
    return transpose(
        load(cubics, (i + shift) * WIDTH),
        load(cubics, (j + shift) * WIDTH),
        load(cubics, (k + shift) * WIDTH),
        load(cubics, (n + shift) * WIDTH),
    )


@jit()
def _look_up(table: Table, term: int, points: Floats, a: Floats) -> None:
    """Write the first term's covariances below the diagonal, or add a later term's."""
    cubics, shift, scale = table.cubics, table.shifts[term], _scale(table.scales, term)
    for p in range(1, len(points)):
        own = _point(points, p)
        for q in range(p):
            u = _locate(own, _point(points, q), scale)
            c0, c1, c2, c3 = _coefficients(cubics, shift, u)
            t, at = into_piece(u), (p * a.shape[1] + q) * WIDTH
            value = c0 + t * (c1 + t * (c2 + t * c3))
            store(a, at, value + load(a, at) if term else value)


@jit()
def _add_to_cubics(
    table: Table, term: int, points: Floats, e: Floats, w: Floats, in_cubics: Floats
) -> None:
    """The transpose of `_look_up`, for the gradient w e' + e w'."""
    shift, scale = table.shifts[term], _scale(table.scales, term)
    for p in range(1, len(points)):
        own, own_e, own_w = _point(points, p), load(e, p * WIDTH), load(w, p * WIDTH)
        for q in range(p):
            u = _locate(own, _point(points, q), scale)
            t, g = into_piece(u), own_w * load(e, q * WIDTH) + own_e * load(w, q * WIDTH)
            rows, powers = pieces(u), transpose(g, g * t, g * t * t, g * t * t * t)
            for lane in range(WIDTH):
                at = (rows[lane] + shift) * WIDTH
                store(in_cubics, at, load(in_cubics, at) + powers[lane])


@jit()
def _add_to_moments(
    table: Table, term: int, points: Floats, steps: Floats, e: Floats, w: Floats, moments: Floats
) -> None:
    """Add up h h' times the gradient in u, over the chords h of all pairs."""
    cubics, shift, scale = table.cubics, table.shifts[term], _scale(table.scales, term)
    xx = xy = xz = yy = yz = zz = splat(0.0)
    for p in range(1, len(points)):
        own, own_e, own_w = _point(points, p), load(e, p * WIDTH), load(w, p * WIDTH)
        for q in range(p):
            u = _locate(own, _point(points, q), scale)
            _, c1, c2, c3 = _coefficients(cubics, shift, u)
            t, g = into_piece(u), own_w * load(e, q * WIDTH) + own_e * load(w, q * WIDTH)
            g *= c1 + t * (c2 + c2 + splat(3.0) * t * c3)
            here, there = _point(steps, p), _point(steps, q)
            x, y, z = here[0] - there[0], here[1] - there[1], here[2] - there[2]
            xx, xy, xz = xx + g * x * x, xy + g * x * y, xz + g * x * z
            yy, yz, zz = yy + g * y * y, yz + g * y * z, zz + g * z * z
    sums = xx, xy, xz, xy, yy, yz, xz, yz, zz
    for k in range(9):
        moments[term, k // 3, k % 3] += total(sums[k])


@jit()
def _factor(a: Floats, m: int, rows: int) -> None:
    """The first m columns of the Cholesky factor, in place, with reciprocals on the diagonal."""
    stride = a.shape[1] * WIDTH
    for q in range(m):
        column, pivot_row, reciprocal = q * WIDTH, q * stride, splat(0.0)
        for p in range(q, rows, _TILE):
            r0, r1, r2, r3 = p * stride, (p + 1) * stride, (p + 2) * stride, (p + 3) * stride
            s0, s1 = load(a, r0 + column), load(a, r1 + column)
            s2, s3 = load(a, r2 + column), load(a, r3 + column)
            for j in range(q):
                shared = load(a, pivot_row + j * WIDTH)
                s0 -= shared * load(a, r0 + j * WIDTH)
                s1 -= shared * load(a, r1 + j * WIDTH)
                s2 -= shared * load(a, r2 + j * WIDTH)
                s3 -= shared * load(a, r3 + j * WIDTH)
            if p == q:
                reciprocal = splat(1.0) / sqrt(s0)
            store(a, r0 + column, reciprocal if p == q else s0 * reciprocal)
            store(a, r1 + column, s1 * reciprocal)
            store(a, r2 + column, s2 * reciprocal)
            store(a, r3 + column, s3 * reciprocal)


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
