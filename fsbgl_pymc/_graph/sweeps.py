"""Compiled block coordinate descent for the graphical lasso.

The problem is to minimise, over positive definite Q,

    -log det Q + tr(S Q) + sum_{j != k} Lambda_jk |Q_jk| - sum_j kappa_j log Q_jj.

The sweeps work on its dual, W = Q^-1. Each column of W is the fit of a lasso regression of one
node on the others, and kappa changes only the residual variance that goes on the diagonal.
"""

import numpy as np

from .._jit import jit
from .._types import Floats, Ints
from .regression import regress


@jit()
def components(moment: Floats, penalty: Floats) -> Ints:
    """Label the connected parts of |S| > Lambda, which are exactly those of the solution."""
    size = len(moment)
    labels, stack, count = np.empty(size, np.int64), np.empty(size, np.int64), 0
    for seed in range(size):
        labels[seed] = -1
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


@jit(fastmath={"reassoc", "contract"})
def _sweep(
    moment: Floats, penalty: Floats, kappa: Floats, dual: Floats, betas: Floats, tolerance: float
) -> tuple[float, Floats]:
    """Update every column once. Returns the largest change in W, and the residual variances.

    The change is infinite if W would lose positive definiteness.
    """
    size = len(moment)
    largest, residual = 0.0, np.empty(size)
    for j in range(size):
        fit = regress(dual, moment[j], penalty[j], betas[j], j, tolerance)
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


def _cold_dual(moment: Floats, penalty: Floats, strict: bool) -> Floats:
    """S shrunk towards its diagonal as far as the penalty allows, so that it has an inverse.

    An entry without a penalty allows no shrinking. It is ignored, or if `strict` barely moved.
    """
    below = np.tril_indices(len(moment), -1)
    sizes, bounds = np.abs(moment[below]), penalty[below]
    binding = (bounds > 0) & (bounds < sizes)
    shrink = np.min(bounds[binding] / sizes[binding], initial=1.0)
    dual = (1 - (min(shrink, 1e-9) if strict and not bounds.all() else shrink)) * moment
    np.fill_diagonal(dual, moment.diagonal())
    return dual


@jit()
def _block(matrix: Floats, nodes: Ints, scale: Floats) -> Floats:
    block = np.empty((len(nodes), len(nodes)))
    for a in range(len(nodes)):
        for b in range(len(nodes)):
            block[a, b] = matrix[nodes[a], nodes[b]] * scale[a] * scale[b]
    return block


@jit()
def _write(result: Floats, nodes: Ints, scale: Floats, betas: Floats, residual: Floats) -> None:
    """One part's block of Q, from its regressions."""
    for a in range(len(nodes)):
        j = nodes[a]
        result[j, j] = scale[a] * scale[a] / residual[a]
        for b in range(a):
            entry = -(betas[a, b] / residual[a] + betas[b, a] / residual[b]) / 2
            if entry != 0:
                result[j, nodes[b]] = result[nodes[b], j] = entry * scale[a] * scale[b]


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
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = (1 + kappa) / moment.diagonal()
        result, scales, most = np.diag(squares), np.sqrt(squares), 1  # right for a node alone
    labels = components(moment, penalty)
    for label in np.flatnonzero(np.bincount(labels) > 1):
        scale = scales[nodes := np.flatnonzero(labels == label)]
        target, weights = _block(moment, nodes, scale), _block(penalty, nodes, scale)
        dual, betas = _block(covariance, nodes, scale), _block(precision, nodes, 1 / scale)
        betas *= -1 / betas.diagonal()[:, None]
        np.fill_diagonal(betas, 0)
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
        if change == np.inf:
            result[nodes, nodes] = np.nan
        else:
            _write(result, nodes, scale, betas, residual)
    return result, most


@jit()
def optimality_gap(
    moment: Floats, penalty: Floats, kappa: Floats, precision: Floats, covariance: Floats
) -> float:
    """The largest entry of the smallest subgradient, on the scale of a correlation."""
    scale, gap = np.empty(len(moment)), 0.0
    for j in range(len(moment)):
        scale[j] = 1 / np.sqrt(covariance[j, j])
        slope = moment[j, j] - covariance[j, j] - kappa[j] / precision[j, j]
        gap = max(gap, abs(slope) * scale[j] * scale[j])
        for k in range(j):
            slope = moment[j, k] - covariance[j, k]
            if precision[j, k] == 0:
                excess = abs(slope) - penalty[j, k]
            else:
                excess = abs(slope + (penalty[j, k] if precision[j, k] > 0 else -penalty[j, k]))
            gap = max(gap, excess * scale[j] * scale[k])
    return gap
