"""The regression of each place on its neighbours, and its gradient.

A block is the covariance C of a place's m neighbours and, last, the place itself. The last row of
its Cholesky factor is l = L^-1 C_ci, which gives the weights L'^-1 l and the variance C_ii - l'l.

Four blocks go through every step together, one in each vector lane. So a workspace has the lane
as its last axis, and entry (p, q) of all four matrices is `load(a, p * stride + 4 * q)`.
"""

import numpy as np

from ..._geometry import Geometry
from ..._jit import jit
from ..._lanes import WIDTH, load, splat, sqrt, store
from ..._threads import spread
from ..._types import Floats, Ints, NotPositiveDefinite
from ..kernel import Kernel
from .pairs import add_to_cubics, add_to_moments, locate, look_up, mapped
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

    They are those of the k rows from `first` on, and C is the kernel plus diag(nugget) at the
    lifted points `xyz`. Padding
    gets weight 0. A variance is returned as it comes, even if it is not positive.
    """
    inputs = _inputs(geometry, kernel, xyz, nugget, neighbours, first)
    weights, variances = np.empty(neighbours.shape), np.empty(len(neighbours))
    spread(_regress, _groups(neighbours), _flops(neighbours), *inputs, first, weights, variances)
    if not np.isfinite(variances).all():  # A pivot that is not positive ends up here.
        raise NotPositiveDefinite(_NOT_DEFINITE)
    return weights, variances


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
    inputs = _inputs(geometry, kernel, xyz, nugget, neighbours, 0)
    table = inputs[0]
    if in_weights.shape != neighbours.shape or in_variances.shape != (len(neighbours),):
        raise ValueError(f"Expected gradients for weights of shape {neighbours.shape}.")
    given = np.ascontiguousarray(in_weights, float), np.ascontiguousarray(in_variances, float)

    def some(start: int, stop: int) -> tuple[Floats, Floats, Floats]:
        in_cubics = aligned(np.zeros_like(table.cubics))
        sums = in_cubics, np.zeros_like(table.metrics), np.zeros(len(xyz))
        _pull_back(start, stop, *inputs, 0, *given, *sums)
        return sums

    parts = spread(some, _groups(neighbours), 2 * _flops(neighbours))
    in_cubics, moments, in_nugget = (np.sum(sums, axis=0) for sums in zip(*parts, strict=True))
    # u = |M h|^2 / top has the gradient 2 M h h' / top.
    in_metrics = 2 * table.metrics @ moments / table.scales[:, :1, None]
    return in_theta(geometry, kernel, in_cubics, in_metrics, in_nugget.sum()), in_nugget


def _inputs(
    geometry: Geometry, kernel: Kernel, xyz: Floats, nugget: Floats, neighbours: Ints, first: int
) -> tuple[Table, Floats, Floats, Ints]:
    if xyz.shape[1] < kernel.lags.axes:
        raise ValueError("The covariance reads terrain that these points do not carry.")
    if nugget.shape != (len(xyz),) or first + len(neighbours) > len(xyz):
        raise ValueError(f"The nugget or the neighbours do not fit {len(xyz)} places.")
    if not all(np.isfinite(part).all() for part in (kernel.theta, nugget, xyz)):
        raise NotPositiveDefinite("The covariance matrix has entries that are not finite.")
    return (
        tabulate(geometry, kernel),
        np.ascontiguousarray(xyz[:, : kernel.lags.axes], np.float64),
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
    a, steps, u = _workspace(m, len(table.shifts), xyz.shape[1])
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
def _weights_of(covariances: Floats, weights: Floats) -> None:
    k, m = weights.shape
    a = _workspace(m, 0, 0)[0]
    for first in range(0, k, WIDTH):
        for lane in range(WIDTH):
            block = covariances[min(first + lane, k - 1)]
            for p in range(m + 1):
                for q in range(p + 1):
                    a[p, q, lane] = block[p, q]
        _factor(a, m, m + 1)
        _solve_back(a, m)
        for lane in range(min(WIDTH, k - first)):
            for q in range(m):
                weights[first + lane, q] = a[m, q, lane]


@jit()
def _pull_back(
    start: int,
    stop: int,
    table: Table,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    first: int,
    in_weights: Floats,
    in_variances: Floats,
    in_cubics: Floats,
    moments: Floats,
    in_nugget: Floats,
) -> None:
    """The gradient in the weights rides through the factorisation as one more row."""
    k, m = neighbours.shape
    a, steps, u = _workspace(m, len(table.shifts), xyz.shape[1])
    e, w = np.zeros((m + 1, WIDTH)), np.zeros((m + 1, WIDTH))
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, first, group, steps, u, a)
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
            in_nugget[first + i] += w[m, lane]
            for q in range(m):
                if neighbours[i, q] >= 0:
                    in_nugget[neighbours[i, q]] += w[q, lane] * e[q, lane]
        for term in range(len(table.shifts)):
            add_to_cubics(u[term], table.shifts[term], e, w, in_cubics)
            if term:
                add_to_moments(
                    u[term], table.shifts[term], table.cubics, steps, e, w, moments[term]
                )


@jit()
def _workspace(m: int, terms: int, axes: int) -> tuple[Floats, Floats, Floats]:
    """Matrices with spare rows for `_factor`'s last tile, chords, and each term's u for all pairs.

    An odd stride keeps the rows of a matrix from competing for the same lines of the cache.
    """
    a = np.zeros((m + 1 + _TILE, (m + 1) | 1, WIDTH))
    return a, np.zeros((m + 1, axes, WIDTH)), np.zeros((terms, m * (m + 1) // 2, WIDTH))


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
            for axis in range(3, xyz.shape[1]):
                steps[p, axis, lane] = xyz[j, axis] - xyz[own, axis]
            a[p, p, lane] = table.variance + nugget[j]
    for term in range(len(table.shifts)):
        if term:
            locate(mapped(table.metrics[term], steps), steps.shape[1], table.scales[term], u[term])
        else:
            locate(steps, 3, table.scales[0], u[0])
        look_up(u[term], table.shifts[term], table.cubics, term > 0, m, a)
    for lane in range(WIDTH if padded else 0):
        for p in range(m):
            if neighbours[min(group * WIDTH + lane, k - 1), p] < 0:
                for q in range(m + 1):
                    a[max(p, q), min(p, q), lane] = p == q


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
