"""The penalty on Q, and the convex bound on it that each DC step minimises."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Ints

_EXCESS = 0.01
"""The weight of a marginal variance's excess over its anchor, as a share of the barrier's.

On the Pacific's training fields, at weights of 0, 0.001, 0.003 and 0.01, the greatest variance is
7,800, 180, 59 and 9 times its anchor. A change of 2e-12 in the data then moves Q by 0.09, 5e-4,
6e-5 and 7e-11, on the scale of a correlation. This is the least of them that magnifies no rounding.
"""


def level_mean(values: Floats, levels: Ints) -> Floats:
    """The mean of `values` over each function's level. Levels are numbered from 0, without gaps."""
    return (np.bincount(levels, values) / np.bincount(levels))[levels]


def dispersion(diagonal: Floats, levels: Ints) -> float:
    """The sum of log(level mean / entry): zero when each level is constant, and free of scale."""
    return float(np.log(level_mean(diagonal, levels) / diagonal).sum())


@dataclass(frozen=True, eq=False)
class Penalty:
    """sum_jk Lambda_jk f(|Q_jk|) + pooling * dispersion(diag Q) + barrier * divergence(Q).

    Attributes
    ----------
    weights : (J, J) array
        Lambda. With nothing else given, this is the paper's penalty.
    easing : (J,) array or None
        None means f(q) = q. Otherwise f(q) = log(1 + e_j e_k q) / (e_j e_k), whose slope falls as
        an edge grows, so that strong edges are shrunk less.
    pooling : float
        How hard the diagonal of Q is drawn towards the mean of its level.
    levels : (J,) array of int or None
        Each function's level. None means no pooling.
    barrier : float
        The weight of the divergence tr(V Q) - log det(V Q) - J. It is infinite for a singular Q,
        towards which the lasso drifts wherever the data do not determine the coefficients.
        It also weighs `excess`.
    anchor : (J,) array or None
        The diagonal of V: the variances at which the divergence is zero.
    """

    weights: Floats
    easing: Floats | None = None
    pooling: float = 0.0
    levels: Ints | None = None
    barrier: float = 0.0
    anchor: Floats | None = None

    def bound(self, precision: Floats, logdet: float) -> "Bound":
        """The penalty's value at Q, and the convex function that touches it there from above."""
        diagonal = precision.diagonal()
        entries = np.flatnonzero(precision != 0)
        sizes, weights = np.abs(precision.flat[entries]), self.weights
        costs = weights.flat[entries]
        if self.easing is not None:
            rows, columns = np.divmod(entries, len(precision))
            ease = self.easing[rows] * self.easing[columns]
            weights = weights.copy()
            weights.flat[entries] = costs / (1 + ease * sizes)
            sizes = np.log1p(ease * sizes) / ease
        value, linear, kappa = float(costs @ sizes), weights.diagonal(), np.zeros(len(precision))
        if self.levels is not None:
            kappa = self.pooling * (np.bincount(self.levels) > 1)[self.levels].astype(float)
            linear = linear + kappa / level_mean(diagonal, self.levels)
            value += self.pooling * dispersion(diagonal, self.levels)
        if self.anchor is not None:
            linear = linear + self.barrier * self.anchor
            value += self.barrier * (
                (self.anchor * diagonal - np.log(self.anchor) - 1).sum() - logdet
            )
        return Bound(value, weights, linear, kappa, self.barrier)

    def excess(self, variance: Floats) -> tuple[float, Floats]:
        """The cost of marginal variances above their anchors, and its slope in each variance.

        It is a multiple of sum(r - 1 - log r), over the ratios r = variance / anchor above 1. The
        divergence holds only the conditional variances. A function that barely reaches the data
        could still follow the others with ever larger regression coefficients, along a valley so
        flat that it has no one optimum.
        """
        if self.anchor is None:
            return 0.0, np.zeros(len(variance))
        ratio, weight = np.maximum(variance / self.anchor, 1), _EXCESS * self.barrier
        cost = weight * float(np.sum(ratio - 1 - np.log(ratio)))
        return cost, weight * (1 - 1 / ratio) / self.anchor


@dataclass(frozen=True, eq=False)
class Bound:
    """A penalty's value at one Q, and the convex function of Q that bounds it, up to a constant:

    sum_{j != k} weights_jk |Q_jk| + sum_j (linear_j Q_jj - kappa_j log Q_jj) - barrier log det Q.
    """

    value: float
    weights: Floats
    linear: Floats
    kappa: Floats
    barrier: float


def distance_weights(distances: Floats) -> Floats:
    """Weights that grow with the distance between centres and average 1 off the diagonal.

    No pair counts as closer than typical neighbours, or functions of two levels that share a
    centre would go unpenalised. A function without a centre (NaN) lies at the mean distance.
    """
    size = len(distances)
    apart = (distances > 0) & ~np.eye(size, dtype=bool)
    if not apart.any():
        return 1 - np.eye(size)
    nearest = np.where(apart, distances, np.inf).min(axis=1)
    weights = np.where(np.isnan(distances), distances[apart].mean(), distances)
    weights = np.maximum(weights, np.median(nearest[np.isfinite(nearest)]))
    np.fill_diagonal(weights, 0)
    return weights * (size * (size - 1) / weights.sum())
