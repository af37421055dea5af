"""One node's lasso regression on the others: minimise b' W b / 2 - s' b + sum_k Lambda_k |b_k|.

Coordinate descent settles a well-conditioned W in a few passes. Otherwise an active-set method
ends the work exactly: it keeps one Cholesky factor while coefficients enter and leave.

Row a of that factor, `upper`, belongs to the coefficient `free[a]`. Its columns are those of all
the candidates, in their own order, so that `upper' upper` agrees with W in every free row.

Array expressions take Numba seconds each to compile, so this is written in plain loops. A count
starts as `_ZERO`, since a bare 0 would have what it is passed to compiled twice.
"""

from typing import cast

import numpy as np

from .._jit import jit
from .._lanes import load, splat, store
from .._types import Floats, Ints

_compiled = jit(fastmath={"reassoc", "contract"}, error_model="numpy")  # still honours NaN
_LANES = 16  # rows are padded to a multiple of this, so that vector loops have no remainder
_ZERO, _NONE = cast(int, np.int64(0)), cast(int, np.int64(-1))
_PASSES = 8
_SLOW = 0.5  # a pass that keeps this share of the last one's change is not worth repeating


@_compiled
def _descend(gram: Floats, slope: Floats, penalty: Floats, beta: Floats, tolerance: float) -> bool:
    """Coordinate descent, keeping slope = s - W b. True once it settles."""
    before = np.inf
    for _ in range(_PASSES):
        largest = 0.0
        for a in range(len(beta)):
            free, inverse = slope[a] + gram[a, a] * beta[a], 1 / gram[a, a]
            new = (free - min(max(free, -penalty[a]), penalty[a])) * inverse
            change = new - beta[a]
            if change != 0:
                beta[a] = new
                largest = max(largest, abs(change))
                for b in range(len(slope)):
                    slope[b] -= change * gram[a, b]
        if largest <= tolerance:
            return True
        if largest > _SLOW * before:
            break
        before = largest
    return False


@_compiled
def _enter(gram: Floats, upper: Floats, size: int, j: int, first: int) -> bool:
    """Write row `size` of the factor for coefficient j. Columns before `first` are all free."""
    width = gram.shape[1]
    for column in range(first - first % _LANES, width, _LANES):
        at = j * width + column
        p, q, r, s = load(gram, at), load(gram, at + 4), load(gram, at + 8), load(gram, at + 12)
        for a in range(size):
            weight, at = splat(upper[a, np.uint64(j)]), a * width + column
            p, q = p - weight * load(upper, at), q - weight * load(upper, at + 4)
            r, s = r - weight * load(upper, at + 8), s - weight * load(upper, at + 12)
        for part, value in enumerate((p, q, r, s)):
            store(upper, size * width + column + 4 * part, value)
    if not upper[size, j] > 1e-14 * gram[j, j]:
        return False
    scale = 1 / np.sqrt(upper[size, j])
    for b in range(width):
        upper[size, b] = upper[size, b] * scale if b >= first else 0.0
    return True


@_compiled
def _leave(upper: Floats, free: Ints, size: int, place: int) -> None:
    """Drop the coefficient `free[place]`, and rotate the rows after it back into a triangle."""
    for a in range(place, size - 1):
        j = free[a] = free[a + 1]
        length = np.sqrt(upper[a, j] ** 2 + upper[a + 1, j] ** 2)
        cosine, sine = upper[a, j] / length, upper[a + 1, j] / length
        for b in range(upper.shape[1]):
            x, y = upper[a, b], upper[a + 1, b]
            upper[a, b], upper[a + 1, b] = cosine * x + sine * y, cosine * y - sine * x


@_compiled
def _newton(upper: Floats, free: Ints, excess: Floats, step: Floats, change: Floats) -> None:
    """Solve W step = excess over the free coefficients. `change` becomes W step at all of them.

    `excess` is in the order of `free`, and is overwritten.
    """
    for b in range(len(step)):
        change[b] = step[b] = 0.0
    for a in range(len(free)):
        j = free[a]
        excess[a] = share = (excess[a] - change[j]) / upper[a, j]
        for b in range(len(change)):
            change[b] += share * upper[a, b]
    for a in range(len(free) - 1, -1, -1):
        total = 0.0
        for b in range(len(step)):
            total += upper[a, b] * step[b]
        step[free[a]] = (excess[a] - total) / upper[a, free[a]]


@_compiled
def _pivot(gram: Floats, slope: Floats, penalty: Floats, beta: Floats, tolerance: float) -> bool:
    """The active-set method, keeping the slope as `_descend` does. False if W is singular."""
    count, width = gram.shape
    upper, free, size = np.empty((count, width)), np.empty(count, np.uint64), _ZERO
    signs, excess, step, change = np.empty(count), np.empty(count), np.empty(width), np.empty(width)
    leading = _ZERO
    for j in range(count):
        signs[j] = (beta[j] > 0) - (beta[j] < 0)
        if beta[j] != 0:
            if not _enter(gram, upper, size, j, leading):
                return False
            free[size], size, leading = j, size + 1, leading + (leading == j)
    for _ in range(10 * count):
        for a in range(size):
            excess[a] = slope[free[a]] - penalty[free[a]] * signs[free[a]]
        _newton(upper, free[:size], excess, step, change)
        # Go towards the optimum for these signs, as far as the first change of sign.
        length, blocked = 1.0, _NONE
        for a in range(size):
            k = free[a]
            if penalty[k] > 0 and signs[k] * (beta[k] + length * step[k]) < 0:
                length, blocked = -beta[k] / step[k], a
        for j in range(count):
            beta[j] += length * step[j]
            slope[j] -= length * change[j]
        if blocked >= 0:
            beta[free[blocked]] = signs[free[blocked]] = 0
            _leave(upper, free, size, blocked)
            size -= 1
            continue
        worst, entering = tolerance, _NONE
        for j in range(count):
            if signs[j] == 0 and abs(slope[j]) - penalty[j] > worst:
                worst, entering = abs(slope[j]) - penalty[j], j
        if entering < 0:
            return True
        if not _enter(gram, upper, size, entering, _ZERO):
            return False
        free[size], size, signs[entering] = entering, size + 1, 1 if slope[entering] > 0 else -1
    return False


@_compiled
def _solve_among(
    dual: Floats, target: Floats, penalty: Floats, beta: Floats, nodes: Ints, tolerance: float
) -> None:
    """Solve the lasso over some candidates, on a compact copy of their block of W."""
    count = len(nodes)
    width = -(-count // _LANES) * _LANES
    gram, slope = np.empty((count, width)), np.empty(width)
    weights, local = np.empty(count), np.empty(count)
    for b in range(width):
        slope[b] = 0.0
    for a in range(count):
        j = nodes[a]
        weights[a], local[a] = penalty[j], beta[j]
        for b in range(count):
            gram[a, b] = dual[j, nodes[b]]
        for b in range(count, width):
            gram[a, b] = 0.0
        slope[a] += target[j]
        coefficient = local[a]
        for b in range(width):
            slope[b] -= coefficient * gram[a, b]
    for _ in range(50):
        if _descend(gram, slope, weights, local, tolerance):
            break
        if _pivot(gram, slope, weights, local, tolerance):
            break
    for a in range(count):
        beta[nodes[a]] = local[a]


@_compiled
def regress(
    dual: Floats, target: Floats, penalty: Floats, beta: Floats, node: int, tolerance: float
) -> Floats:
    """Update the lasso coefficients of one node on the others, and return the fit W beta."""
    size = len(target)
    fit, candidates = np.empty(size), np.empty(size, np.uint32)
    for k in range(size):
        fit[k] = dual[node, k]
    for attempt in range(50):
        slack, count, settled = attempt * tolerance, 0, attempt > 0
        for k in range(size):
            candidates[count] = k
            count += beta[k] != 0
        # The present column of W already shows which coefficients are about to enter.
        for k in range(size):
            excess = abs(target[k] - fit[k]) - penalty[k]
            if excess > -0.02 * penalty[k] and beta[k] == 0 and k != node:
                candidates[count] = k
                count += 1
                settled = settled and excess <= slack
        if settled:
            break
        _solve_among(dual, target, penalty, beta, candidates[:count], tolerance)
        for k in range(size):
            fit[k] = 0.0
        for a in range(count):
            j = candidates[a]
            coefficient = beta[j]
            if coefficient != 0:
                for k in range(size):
                    fit[k] += coefficient * dual[j, k]
    return fit
