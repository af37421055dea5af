"""The likelihood of Q and its derivatives, in the span of the basis.

With H' D^-1 H = R R' and H' D^-1 y = R z, all that the data say about Q is that
z ~ N(0, I + R' K R), where K = T Q^-1 T' is r x r. Nothing here inverts H' D^-1 H or K, so
either may be singular.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._jit import jit
from .._small_scale.cholesky.compiled_blas import invert_factor, product, triangular_product
from .._types import Floats, Ints, NotPositiveDefinite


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
    residuals' residuals is that of H' C^-1 y y' C^-1 H. The slope in K is their difference.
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

    @cached_property
    def _groups(self) -> tuple[Ints, Ints]:
        """The replicates sorted by group, and where each group that has any starts among them."""
        order = np.argsort(self.group, kind="stable")
        return order, np.flatnonzero(np.diff(self.group[order], prepend=-1, append=-1))

    @cached_property
    def _condensed(self) -> "PrecisionLikelihood":
        """The same sum of z z' in each group, in at most r rows. Their number no longer counts."""
        (order, starts), rank = self._groups, self.scores.shape[1]
        parts = np.split(self.scores[order], starts[1:-1])
        parts = [np.linalg.qr(part, mode="r") if len(part) > rank else part for part in parts]
        group = np.repeat(self.group[order[starts[:-1]]], [len(part) for part in parts])
        return replace(self, group=group, scores=np.concatenate(parts))

    def _solve(self, reduced: Floats, slope: bool) -> tuple[Floats, Floats, Floats]:
        """With `slope`, the rows are those of `_condensed`, and only sums over them are of use."""
        rows, counts = self._condensed if slope else self, np.diff(self._groups[1])
        deviance, expected = np.empty(len(rows.scores)), np.zeros(reduced.shape)
        residuals = np.empty(rows.scores.shape)
        roots, scores, reduced = map(np.ascontiguousarray, (self.roots, rows.scores, reduced))
        groups, outputs = (*rows._groups, counts, rows.group), (deviance, expected, residuals)
        if not _by_group(*groups, roots, scores, reduced, slope, *outputs):
            raise NotPositiveDefinite("The matrix is not positive definite.")
        return deviance, expected, residuals

    def deviance(self, reduced: Floats) -> Floats:
        """-2 log density of each z given K, without the 2 pi."""
        return self._solve(reduced, False)[0]

    def evaluate(self, reduced: Floats) -> PrecisionEvaluation:
        """The mean deviance given K, with its slope."""
        (deviance, expected, residuals), count = self._solve(reduced, True), len(self.scores)
        value = float(deviance.sum() / count)
        return PrecisionEvaluation(value, expected / count, residuals / np.sqrt(count))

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


@jit(error_model="numpy")
def _by_group(
    order: Ints,
    starts: Ints,
    counts: Ints,
    group: Ints,
    roots: Floats,
    scores: Floats,
    reduced: Floats,
    slope: bool,
    deviance: Floats,
    expected: Floats,
    residuals: Floats,
) -> bool:
    """With L L' = I + R' K R in each group: white = L^-1 z, and half = L^-1 R'.

    Fills in each row's deviance and, with `slope`, its white' half, and adds half' half to
    `expected` for each of the `counts` replicates that a group stands for. False if there is no L.
    """
    r = len(reduced)
    inverse, half = np.empty((r, r)), np.empty((r, r))
    for g in range(len(starts) - 1):
        members = order[starts[g] : starts[g + 1]]
        root, k = roots[group[members[0]]], len(members)
        product(1.0, reduced, False, root, False, 0.0, half)
        product(1.0, root, True, half, False, 0.0, inverse)
        for i in range(r):
            inverse[i, i] += 1
        if not invert_factor(inverse):
            return False
        white, rows, logdet = np.empty((r, k)), np.empty((k, r)), 0.0
        for i in range(r):
            logdet -= 2 * np.log(inverse[i, i])
            for j in range(k):
                white[i, j] = scores[members[j], i]
            for j in range(r):
                half[i, j] = root[j, i]
        if not abs(logdet) < np.inf:
            return False
        triangular_product(1.0, inverse, False, white)
        for j in range(k):
            deviance[members[j]] = logdet * (counts[g] / k)
            for i in range(r):
                deviance[members[j]] += white[i, j] * white[i, j]
        if slope:
            triangular_product(1.0, inverse, False, half)
            product(float(counts[g]), half, True, half, False, 1.0, expected)
            product(1.0, white, True, half, False, 0.0, rows)
            for j in range(k):
                for i in range(r):
                    residuals[members[j], i] = rows[j, i]
    return True
