"""Compiled block coordinate descent for the graphical lasso.

The problem is to minimise, over positive definite Q,

    -log det Q + tr(S Q) + sum_{j != k} Lambda_jk |Q_jk| - sum_j kappa_j log Q_jj.

The sweeps work on its dual, W = Q^-1. Each column of W is the fit of a lasso regression of one
node on the others, and kappa changes only the residual variance that goes on the diagonal.
"""

import numpy as np

from .._jit import jit
from .._types import Floats, Ints

_FAST = {"reassoc", "contract"}  # lets sums vectorise, and still honours NaN
_LANES = 16  # rows are padded to a multiple of this, so that vector loops have no remainder
_PASSES = 12  # of coordinate descent, before a regression turns to linear algebra


@jit()
def components(moment: Floats, penalty: Floats) -> Ints:
    """Label the connected parts of |S| > Lambda, which are exactly those of the solution."""
    size = len(moment)
    labels, stack, count = np.full(size, -1), np.empty(size, np.int64), 0
    for seed in range(size):
        if labels[seed] >= 0:
            continue
        labels[seed], stack[0], top = count, seed, 1
        while top:
            top -= 1
            j = stack[top]
            for k in range(size):
                if labels[k] < 0 and abs(moment[j, k]) > penalty[j, k]:
                    labels[k], stack[top] = count, k
                    top += 1
        count += 1
    return labels


@jit(fastmath=_FAST, error_model="numpy")
def _descend(gram: Floats, slope: Floats, penalty: Floats, beta: Floats, tolerance: float) -> bool:
    """Coordinate descent on a lasso, keeping slope = target - gram beta. True once it settles."""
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
    return False


@jit(fastmath=_FAST, error_model="numpy")
def _solve_in_place(matrix: Floats, vector: Floats) -> bool:
    """Solve a small system by Cholesky. False if it is not positive definite."""
    size = len(vector)
    for a in range(size):
        for b in range(a + 1):
            total = matrix[a, b]
            for c in range(b):
                total -= matrix[a, c] * matrix[b, c]
            matrix[a, b] = total / matrix[b, b] if b < a else np.sqrt(total)
        if not matrix[a, a] > 0:
            return False
        for b in range(a):
            vector[a] -= matrix[a, b] * vector[b]
        vector[a] /= matrix[a, a]
    for a in range(size - 1, -1, -1):
        vector[a] /= matrix[a, a]
        for b in range(a):
            vector[b] -= matrix[a, b] * vector[a]
    return True


@jit(fastmath=_FAST)
def _newton(gram: Floats, slope: Floats, penalty: Floats, beta: Floats) -> None:
    """Move towards the optimum for the present signs, as far as the first change of sign."""
    free = np.flatnonzero(beta)
    matrix, step = np.empty((len(free), len(free))), np.empty(len(free))
    for a, j in enumerate(free):
        step[a] = slope[j] - penalty[j] * np.sign(beta[j])
        for b in range(a + 1):
            matrix[a, b] = gram[j, free[b]]
    if not _solve_in_place(matrix, step):
        return
    length = 1.0
    for a, j in enumerate(free):
        if penalty[j] > 0 and beta[j] * (beta[j] + length * step[a]) < 0:
            length = -beta[j] / step[a]
    for a, j in enumerate(free):
        beta[j] += length * step[a]
        for b in range(len(beta)):
            slope[b] -= length * step[a] * gram[j, b]


@jit(fastmath=_FAST)
def _solve_active(
    dual: Floats, target: Floats, penalty: Floats, beta: Floats, active: Ints, tolerance: float
) -> None:
    """Solve the lasso over the active coefficients, on a compact copy of their block of W."""
    count = len(active)
    width = -(-count // _LANES) * _LANES
    gram, slope = np.zeros((count, width)), np.zeros(width)
    weights, local = penalty[active], beta[active]
    for a in range(count):
        j = active[a]
        for b in range(count):
            gram[a, b] = dual[j, active[b]]
        slope[a] += target[j]
        coefficient = local[a]
        for b in range(width):
            slope[b] -= coefficient * gram[a, b]
    for _ in range(50):
        if _descend(gram, slope, weights, local, tolerance):
            break
        _newton(gram, slope, weights, local)
    for a in range(count):
        beta[active[a]] = local[a]


@jit(fastmath=_FAST)
def _regress(
    dual: Floats, target: Floats, penalty: Floats, beta: Floats, node: int, tolerance: float
) -> Floats:
    """Update the lasso coefficients of one node on the others, and return the fit W beta."""
    size = len(target)
    fit, active = dual[node].copy(), np.empty(size, np.uint32)
    for attempt in range(50):
        # The present column of W already shows which coefficients are about to enter.
        slack, count, settled = attempt * tolerance, 0, attempt > 0
        for k in range(size):
            excess = abs(target[k] - fit[k]) - penalty[k]
            if k != node and (beta[k] != 0 or excess > -0.02 * penalty[k]):
                active[count] = k
                count += 1
                settled = settled and (beta[k] != 0 or excess <= slack)
        if settled:
            break
        _solve_active(dual, target, penalty, beta, active[:count], tolerance)
        fit[:] = 0
        for a in range(count):
            j = active[a]
            coefficient = beta[j]
            if coefficient != 0:
                for k in range(size):
                    fit[k] += coefficient * dual[j, k]
    return fit


@jit(fastmath=_FAST)
def _sweep(
    moment: Floats, penalty: Floats, kappa: Floats, dual: Floats, betas: Floats, tolerance: float
) -> tuple[float, Floats]:
    """Update every column once. Returns the largest change in W, and the residual variances.

    The change is infinite if W would lose positive definiteness.
    """
    size = len(moment)
    largest, residual = 0.0, np.empty(size)
    for j in range(size):
        fit = _regress(dual, moment[j], penalty[j], betas[j], j, tolerance)
        explained = 0.0
        for k in range(size):
            explained += fit[k] * betas[j, k]
        residual[j] = (moment[j, j] - explained) / (1 + kappa[j])
        if not residual[j] > 1e-14:
            return np.inf, residual
        fit[j] = explained + residual[j]
        for k in range(size):
            largest = max(largest, abs(fit[k] - dual[j, k]))
            dual[j, k] = dual[k, j] = fit[k]
    return largest, residual


@jit()
def _cold_dual(moment: Floats, penalty: Floats, strict: bool) -> Floats:
    """S shrunk towards its diagonal as far as the penalty allows, so that it has an inverse.

    An entry without a penalty allows no shrinking. It is ignored, or if `strict` barely moved.
    """
    shrink, pinned = 1.0, False
    for j in range(len(moment)):
        for k in range(j):
            if 0 < penalty[j, k] < shrink * abs(moment[j, k]):
                shrink = penalty[j, k] / abs(moment[j, k])
            pinned = pinned or penalty[j, k] == 0
    dual = (1 - (min(shrink, 1e-9) if strict and pinned else shrink)) * moment
    for j in range(len(moment)):
        dual[j, j] = moment[j, j]
    return dual


@jit()
def _block(matrix: Floats, nodes: Ints, scale: Floats) -> Floats:
    block = np.empty((len(nodes), len(nodes)))
    for a, j in enumerate(nodes):
        for b in range(len(nodes)):
            block[a, b] = matrix[j, nodes[b]] * scale[a] * scale[b]
    return block


@jit()
def solve_lasso(
    moment: Floats,
    penalty: Floats,
    kappa: Floats,
    precision: Floats,
    covariance: Floats,
    gap: float,
    tolerance: float,
    max_sweeps: int,
) -> tuple[Floats, int]:
    """Solve each connected part, from a starting `precision` and its inverse `covariance`.

    `gap` is the start's optimality gap, which sets how exact the first regressions are. Sweeps
    end when no entry of W, on the scale of a correlation, moves by `tolerance`. Returns Q and the
    most sweeps that a part took. Q has NaN on its diagonal if S is too singular to solve.
    """
    result, most = np.zeros_like(moment), 0
    labels = components(moment, penalty)
    for label in range(labels.max() + 1):
        nodes = np.flatnonzero(labels == label)
        scale = np.array([np.sqrt((1 + kappa[j]) / moment[j, j]) for j in nodes])
        target, weights = _block(moment, nodes, scale), _block(penalty, nodes, scale)
        dual, betas = _block(covariance, nodes, scale), _block(precision, nodes, 1 / scale)
        for a in range(len(nodes)):
            betas[a] *= -1 / betas[a, a]
            betas[a, a] = 0
        change, residual, sweeps, restarts = 1.0, scale, 0, 0
        while change > tolerance and sweeps < max_sweeps:
            accuracy = 0.1 * max(tolerance, 0.2 * min(change, gap, 0.1) if restarts < 2 else 0.0)
            change, residual = _sweep(target, weights, kappa[nodes], dual, betas, accuracy)
            sweeps += 1
            if change == np.inf:
                if restarts == 2:
                    break
                # The start lay too far from this S. The cold one is feasible, and stays so if the
                # regressions are exact, which they are on the last try.
                dual, change, sweeps = _cold_dual(target, weights, restarts > 0), 1.0, 0
                betas[:] = 0
                restarts += 1
        most = max(most, sweeps)
        for a, j in enumerate(nodes):
            result[j, j] = np.nan if change == np.inf else scale[a] ** 2 / residual[a]
            for b in range(a if change < np.inf else 0):
                entry = -(betas[a, b] / residual[a] + betas[b, a] / residual[b]) / 2
                if entry != 0:
                    result[j, nodes[b]] = result[nodes[b], j] = entry * scale[a] * scale[b]
    return result, most


@jit()
def optimality_gap(
    moment: Floats, penalty: Floats, kappa: Floats, precision: Floats, covariance: Floats
) -> float:
    """The largest entry of the smallest subgradient, on the scale of a correlation."""
    scale, gap = 1 / np.sqrt(np.diag(covariance)), 0.0
    for j in range(len(moment)):
        slope = moment[j, j] - covariance[j, j] - kappa[j] / precision[j, j]
        gap = max(gap, abs(slope) * scale[j] ** 2)
        for k in range(j):
            slope = moment[j, k] - covariance[j, k]
            if precision[j, k] == 0:
                excess = abs(slope) - penalty[j, k]
            else:
                excess = abs(slope + penalty[j, k] * np.sign(precision[j, k]))
            gap = max(gap, excess * scale[j] * scale[k])
    return gap
