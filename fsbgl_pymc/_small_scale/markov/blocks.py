"""The regression of each place on its neighbours, and its gradient.

A block is the covariance C of a place's m neighbours and, last, the place itself. The last row of
its Cholesky factor is l = L^-1 C_ci, which gives the weights L'^-1 l and the variance C_ii - l'l.

Four blocks go through every step together, one in each vector lane, as in `solving`.
"""

from typing import NamedTuple

import numpy as np

from ..._geometry import Geometry
from ..._jit import jit
from ..._lanes import WIDTH, load, splat, store
from ..._threads import spread
from ..._types import Floats, Ints, NotPositiveDefinite
from ..cross_kernel import CrossKernel
from ..kernel import Kernel
from . import cross_blocks
from .pairs import add_to_cubics, add_to_moments, fade, locate, look_up, mapped, sum_over_pairs
from .solving import factor, matrices, solve_back
from .table import Table, aligned, in_theta, tabulate

_PAIR_FLOPS = 40  # The time to look up one covariance, as so many operations.
_NOT_DEFINITE = "The covariance of a place's neighbours is not positive definite."


class Fading(NamedTuple):
    """Places that lie at these times have exp(-rate lag) times the kernel's covariance."""

    times: Floats
    rate: float


SIMULTANEOUS = Fading(np.empty(0), 0.0)


def regress(
    geometry: Geometry,
    kernel: Kernel,
    xyz: Floats,
    nugget: Floats,
    neighbours: Ints,
    first: int = 0,
    fading: Fading = SIMULTANEOUS,
) -> tuple[Floats, Floats]:
    """The weights C_cc^-1 C_ci, (k, m), and the variances C_ii - C_ic C_cc^-1 C_ci, (k,).

    They are those of the k rows from `first` on, and C is the kernel plus diag(nugget) at the
    lifted points `xyz`. Padding
    gets weight 0. A variance is returned as it comes, even if it is not positive.
    """
    _check(kernel, xyz, nugget, neighbours, first)
    if isinstance(kernel, CrossKernel):
        weights, variances = cross_blocks.regress(kernel, xyz, nugget, neighbours, first)
    else:
        inputs = *_inputs(geometry, kernel, xyz, nugget, neighbours), fading, first
        weights, variances = np.empty(neighbours.shape), np.empty(len(neighbours))
        spread(_regress, _groups(neighbours), _flops(neighbours), *inputs, weights, variances)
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
    fading: Fading = SIMULTANEOUS,
) -> tuple[Floats, Floats, float]:
    """From gradients in the results of `regress` to those in `kernel.theta`, the nugget and rate.

    With e = (-weights, 1) and w = in_variance e + (C_cc^-1 in_weights, 0), a change dC in a block
    changes the objective by w' dC e.
    """
    _check(kernel, xyz, nugget, neighbours, 0)
    if in_weights.shape != neighbours.shape or in_variances.shape != (len(neighbours),):
        raise ValueError(f"Expected gradients for weights of shape {neighbours.shape}.")
    given = np.ascontiguousarray(in_weights, float), np.ascontiguousarray(in_variances, float)
    if isinstance(kernel, CrossKernel):
        return *cross_blocks.pull_back(kernel, xyz, nugget, neighbours, *given), 0.0
    inputs = _inputs(geometry, kernel, xyz, nugget, neighbours)
    table = inputs[0]

    def some(start: int, stop: int) -> tuple[Floats, ...]:
        in_cubics = aligned(np.zeros_like(table.cubics))
        sums = in_cubics, np.zeros_like(table.metrics), np.zeros(len(xyz)), np.zeros(1)
        _pull_back(start, stop, *inputs, fading, 0, *given, *sums)
        return sums

    parts = spread(some, _groups(neighbours), 2 * _flops(neighbours))
    in_cubics, moments, in_nugget, in_rate = (np.sum(x, axis=0) for x in zip(*parts, strict=True))
    # u = |M h|^2 / top has the gradient 2 M h h' / top.
    in_metrics = 2 * table.metrics @ moments / table.scales[:, :1, None]
    in_kernel = in_theta(geometry, kernel, in_cubics, in_metrics, in_nugget.sum())
    return in_kernel, in_nugget, float(in_rate[0])


def _check(kernel: Kernel, xyz: Floats, nugget: Floats, neighbours: Ints, first: int) -> None:
    if xyz.shape[1] < kernel.lags.axes:
        raise ValueError("The covariance reads terrain that these points do not carry.")
    if nugget.shape != (len(xyz),) or first + len(neighbours) > len(xyz):
        raise ValueError(f"The nugget or the neighbours do not fit {len(xyz)} places.")
    if not all(np.isfinite(part).all() for part in (kernel.theta, nugget, xyz)):
        raise NotPositiveDefinite("The covariance matrix has entries that are not finite.")


def _inputs(
    geometry: Geometry, kernel: Kernel, xyz: Floats, nugget: Floats, neighbours: Ints
) -> tuple[Table, Floats, Floats, Ints]:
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
    fading: Fading,
    first: int,
    weights: Floats,
    variances: Floats,
) -> None:
    k, m = neighbours.shape
    a, steps, u = _workspace(m, len(table.shifts), xyz.shape[1])
    faded = np.zeros((2, u.shape[1] if len(fading.times) else 0, WIDTH))
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, first, group, steps, u, a)
        if faded.size:
            fade(_times(fading.times, neighbours, first, group), fading.rate, a, faded[0], faded[1])
        factor(a, m, m + 1)
        variance = load(a, (m * a.shape[1] + m) * WIDTH)
        for q in range(m):
            entry = load(a, (m * a.shape[1] + q) * WIDTH)
            variance -= entry * entry
        store(a, (m * a.shape[1] + m) * WIDTH, variance)
        solve_back(a, m)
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
    fading: Fading,
    first: int,
    in_weights: Floats,
    in_variances: Floats,
    in_cubics: Floats,
    moments: Floats,
    in_nugget: Floats,
    in_rate: Floats,
) -> None:
    """The gradient in the weights rides through the factorisation as one more row."""
    k, m = neighbours.shape
    a, steps, u = _workspace(m, len(table.shifts), xyz.shape[1])
    e, w = np.zeros((m + 1, WIDTH)), np.zeros((m + 1, WIDTH))
    faded = np.zeros((2, u.shape[1] if len(fading.times) else 0, WIDTH))
    for group in range(start, stop):
        _fill(table, xyz, nugget, neighbours, first, group, steps, u, a)
        if faded.size:
            fade(_times(fading.times, neighbours, first, group), fading.rate, a, faded[0], faded[1])
        used = min(WIDTH, k - group * WIDTH)
        for lane in range(WIDTH):
            i = group * WIDTH + lane
            e[m, lane], w[m, lane] = 1.0, in_variances[i] if lane < used else 0.0
            for q in range(m):
                real = lane < used and neighbours[i, q] >= 0
                a[m + 1, q, lane] = in_weights[i, q] if real else 0.0
        factor(a, m, m + 2)
        solve_back(a, m)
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
        if faded.size:
            in_rate[0] += sum_over_pairs(faded[1], e, w)
        for term in range(len(table.shifts)):
            add_to_cubics(u[term], table.shifts[term], e, w, faded[0], in_cubics)
            if term:
                add_to_moments(
                    u[term], table.shifts[term], table.cubics, steps, e, w, faded[0], moments[term]
                )


@jit()
def _workspace(m: int, terms: int, axes: int) -> tuple[Floats, Floats, Floats]:
    """Four matrices, their chords, and each term's u for all pairs."""
    a = matrices(m)
    return a, np.zeros((m + 1, axes, WIDTH)), np.zeros((terms, m * (m + 1) // 2, WIDTH))


@jit()
def _times(times: Floats, neighbours: Ints, first: int, group: int) -> Floats:
    """(m + 1, 4): those of four blocks' neighbours, and of their own places."""
    k, m = neighbours.shape
    found = np.empty((m + 1, WIDTH))
    for lane in range(WIDTH):
        i = min(group * WIDTH + lane, k - 1)
        for p in range(m + 1):
            found[p, lane] = times[
                first + i if p == m or neighbours[i, p] < 0 else neighbours[i, p]
            ]
    return found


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
