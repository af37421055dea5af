"""The likelihood of Q and its derivatives, in the span of the basis.

With H' D^-1 H = R R' and H' D^-1 y = R z, all that the data say about Q is that
z ~ N(0, I + R' K R), where K = T Q^-1 T' is r x r. Nothing here inverts H' D^-1 H or K, so
either may be singular.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas

from .._types import Floats, Ints
from .matrices import cholesky


def square_root(gram: Floats) -> tuple[Floats, Floats]:
    """R with R R' = gram, and the matrix that takes a row (R z)' back to z'."""
    scale = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))[:, None]
    values, vectors = np.linalg.eigh(gram / scale / scale.T)
    kept = values > len(gram) * np.finfo(float).eps * values[-1]
    roots = np.sqrt(np.where(kept, values, 1.0))
    return scale * vectors * (kept * roots), vectors * (kept / roots) / scale


@dataclass(frozen=True, eq=False)
class PrecisionEvaluation:
    """The paper's L at one Q, up to a constant, and the two parts of its slope.

    With C the covariance of a field, `expected` is the mean of H' C^-1 H over the replicates and
    `residuals` has rows H' C^-1 y / sqrt(N). The slope in K is expected - residuals' residuals.
    """

    value: float
    expected: Floats
    residuals: Floats


@dataclass(frozen=True, eq=False)
class PrecisionLikelihood:
    """Whitened replicates: `roots` holds R for each group, and `scores` z for each replicate."""

    roots: Floats
    group: Ints
    scores: Floats
    mixing: Floats | None
    weight: float

    @property
    def size(self) -> int:
        """The number of basis functions, J."""
        return (self.scores if self.mixing is None else self.mixing).shape[1]

    @property
    def replicates(self) -> float:
        """The effective number of replicates."""
        return self.weight * len(self.scores)

    def take(self, indices: Ints) -> "PrecisionLikelihood":
        return replace(self, group=self.group[indices], scores=self.scores[indices])

    def reduce(self, covariance: Floats) -> Floats:
        """K, from the covariance of the coefficients or, if it is diagonal, their variances."""
        if covariance.ndim == 1:
            if self.mixing is None:
                return np.diag(covariance)
            scaled = self.mixing * np.sqrt(covariance)
            return scaled @ scaled.T
        return covariance if self.mixing is None else self.mixing @ covariance @ self.mixing.T

    def _groups(self, reduced: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Each group's replicates, its R, and the Cholesky factor of I + R' K R."""
        for label in np.unique(self.group):
            root = self.roots[label]
            inner = root.T @ reduced @ root
            inner.flat[:: len(inner) + 1] += 1
            yield np.flatnonzero(self.group == label), root, cholesky(inner)

    def deviance(self, reduced: Floats) -> Floats:
        """-2 log density of each z given K, without the 2 pi."""
        result = np.empty(len(self.scores))
        for members, _, lower in self._groups(reduced):
            white = blas.dtrsm(1.0, lower, self.scores[members].T, lower=True)
            result[members] = 2 * np.log(lower.diagonal()).sum() + (white**2).sum(axis=0)
        return result

    def evaluate(self, reduced: Floats) -> PrecisionEvaluation:
        """The mean deviance given K, with its slope."""
        count = len(self.scores)
        value, expected, residuals = 0.0, np.zeros_like(reduced), np.empty_like(self.scores)
        for members, root, lower in self._groups(reduced):
            white = blas.dtrsm(1.0, lower, self.scores[members].T, lower=True)
            half = blas.dtrsm(1.0, lower, root.T, lower=True)
            value += 2 * len(members) * np.log(lower.diagonal()).sum() + (white**2).sum()
            expected += len(members) / count * (half.T @ half)
            residuals[members] = white.T @ half
        return PrecisionEvaluation(float(value) / count, expected, residuals / np.sqrt(count))

    def hat_trace(self, reduced: Floats) -> float:
        """The trace of the hat matrix given K, averaged over the replicates."""
        return float(np.vdot(reduced, self.evaluate(reduced).expected))

    def power(self, at: PrecisionEvaluation) -> tuple[Floats, Floats]:
        """The expected and the observed mean square of psi' C^-1 y, for each basis function.

        Their difference is the slope of L in that coefficient's variance.
        """
        if self.mixing is None:
            return at.expected.diagonal(), (at.residuals**2).sum(axis=0)
        expected = np.einsum("ij,ij->j", self.mixing, at.expected @ self.mixing)
        return np.maximum(expected, 0), ((at.residuals @ self.mixing) ** 2).sum(axis=0)

    def split(self, held_out: Ints) -> tuple["PrecisionLikelihood", "PrecisionLikelihood"]:
        """The other replicates and the held-out ones, made independent of each other.

        Anomalies from an empirical mean sum to zero, so those left in would give away the mean of
        those held out. Both sides are centred on the training mean instead.
        """
        kept = np.setdiff1d(np.arange(len(self.scores)), held_out)
        if self.weight == 1:
            return self.take(kept), self.take(held_out)
        count = len(kept)
        scores = self._centred(kept) * np.sqrt(self.weight)
        scores[kept] *= np.sqrt(count / (count - 1))
        scores[held_out] *= np.sqrt(count / (count + 1))
        centred = replace(self, scores=scores, weight=(count - 1) / count)
        return centred.take(kept), centred.take(held_out)

    def _centred(self, kept: Ints) -> Floats:
        """The scores less the least-squares mean field of the replicates in `kept`."""
        gram, cross = np.zeros(self.roots.shape[1:]), np.zeros(self.scores.shape[1])
        for label in np.unique(self.group[kept]):
            root, members = self.roots[label], kept[self.group[kept] == label]
            gram += len(members) * (root @ root.T)
            cross += root @ self.scores[members].sum(axis=0)
        whiten = square_root(gram)[1]
        return self.scores - (whiten @ (cross @ whiten) @ self.roots)[self.group]
