"""The sparse graph between several variables' coefficients, at each level of a shared basis.

Alone, variable v has the precision Q_v. Whitened by the symmetric root of that, its coefficients
are independent. The whitened coefficients of one function are linked across the variables by a
sparse precision, which the functions of a level share. So block (v, w) of the whole Q is 0 unless
the two variables are linked at some level.

The links are found by difference-of-convex steps, each a graphical lasso on the posterior second
moment. The first steps have no penalty. An adaptive one with the BIC's threshold then chooses the
links, and those are fitted again without it (the relaxed lasso).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._types import Floats, Ints, NotPositiveDefinite
from .glasso import graphical_lasso
from .likelihood import PrecisionLikelihood

_TINY = 1e-12
_MOST_STEPS, _TOLERANCE = 100, 0.02
"""The second is in twice the log density of all the fields."""


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _by_function(matrices: Floats, level: Ints) -> Floats:
    """The (P J, P J) matrix in which each function has its level's (P, P) one."""
    count, size = matrices.shape[1], len(level)
    whole = np.zeros((count, size, count, size))
    whole[:, np.arange(size), :, np.arange(size)] = matrices[level]
    return whole.reshape(count * size, -1)


def linked(precisions: Sequence[Floats], level: Ints, links: Floats | None) -> Floats:
    """The Q of all the variables, from that of each and any (levels, P, P) links."""
    if links is None:
        return block_diag(*precisions)
    root = block_diag(*(_power(precision, 0.5) for precision in precisions))
    whole = root @ _by_function(links, level) @ root
    return (whole + whole.T) / 2


@dataclass(frozen=True, eq=False)
class _Problem:
    likelihood: PrecisionLikelihood
    colouring: Floats
    """(r, P, J): from the whitened coefficients to those of the reduced basis."""
    level: Ints

    @property
    def counts(self) -> Floats:
        """How many vectors of coefficients each level has."""
        return self.likelihood.replicates * np.bincount(self.level).astype(np.float64)

    @property
    def prior(self) -> float:
        """So many more vectors, of independent variables, keep a few fields' links in bounds."""
        return self.colouring.shape[1] + 1.0

    def at(self, links: Floats, penalty: Floats) -> tuple[float, Floats]:
        """The objective, and the second moment of the lasso that bounds it from above."""
        covariances, rank = np.linalg.inv(links), len(self.colouring)
        across = (self.colouring.transpose(2, 0, 1) @ covariances[self.level]).transpose(1, 2, 0)
        flat = across.reshape(rank, -1)
        fit = self.likelihood.evaluate(flat @ self.colouring.reshape(rank, -1).T)
        pulled = ((fit.residuals.T @ fit.residuals - fit.expected) @ flat).reshape(across.shape)
        sums = np.zeros(links.shape)
        np.add.at(sums, self.level, across.transpose(2, 1, 0) @ pulled.transpose(2, 0, 1))
        counts = self.counts[:, None, None]
        moment = counts * covariances + self.likelihood.replicates * (sums + sums.mT) / 2
        moment = (moment + self.prior * np.eye(links.shape[1])) / (counts + self.prior)
        distance = np.einsum("lvv->", links) - np.linalg.slogdet(links)[1].sum()
        value = self.likelihood.replicates * fit.value + self.prior * distance
        return value + float(np.vdot(penalty, np.abs(links))), moment

    def minimise(self, links: Floats, penalty: Floats) -> Floats:
        """Steps grow longer for as long as they lower the objective (adaptive overrelaxation)."""
        weights = penalty / (self.counts + self.prior)[:, None, None]
        (value, moment), stride = self.at(links, penalty), 1.0
        for _ in range(_MOST_STEPS):
            # A longer step is a plain one with as much more of the slope and of the penalty.
            now = np.linalg.inv(links)
            aim = now + stride * (moment - now)
            try:
                trial = _lassos((aim + aim.mT) / 2, stride * weights)
                new_value, new_moment = self.at(trial, penalty)
            except NotPositiveDefinite:
                new_value = np.inf
            if new_value < value:
                gain, links, value, moment = value - new_value, trial, new_value, new_moment
                if gain < _TOLERANCE and stride > 1:
                    break
                stride *= 2
            elif stride == 1:
                break
            else:
                stride = 1.0
        return links


def _lassos(moments: Floats, weights: Floats) -> Floats:
    if np.linalg.eigvalsh(moments).min() <= 0:
        raise NotPositiveDefinite("The step went too far.")
    if not weights.any():
        return np.linalg.inv(moments)
    return np.array([graphical_lasso(*x).precision for x in zip(moments, weights, strict=True)])


def estimate_links(
    likelihood: PrecisionLikelihood, precisions: Sequence[Floats], level: Ints, sparse: bool
) -> Floats:
    """(levels, P, P), from the likelihood of all the variables' coefficients, one after another.

    Unless they are to be `sparse`, every pair is linked.
    """
    count, colouring = len(precisions), block_diag(*(_power(x, -0.5) for x in precisions))
    colouring = colouring if likelihood.mixing is None else likelihood.mixing @ colouring
    problem = _Problem(likelihood, colouring.reshape(len(colouring), count, -1), level)
    none = np.tile(np.eye(count), (level.max() + 1, 1, 1))
    dense = problem.minimise(none, 0 * none)
    if not sparse:
        return dense
    threshold = np.log(problem.counts + problem.prior)[:, None, None]
    chosen = problem.minimise(dense, (1 - none) * threshold / (np.abs(dense) + _TINY))
    return problem.minimise(chosen, (chosen == 0) / _TINY)
