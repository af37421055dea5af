"""The small systems P[m, m], one for each pattern of gaps m in a batch, in compiled loops.

A network of stations has hundreds of patterns with a few gaps each.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._jit import jit
from .._small_scale.cholesky.compiled_blas import invert_factor, product
from .._small_scale.gaps import Batch
from .._types import Floats, Ints, NotPositiveDefinite


@dataclass(frozen=True, eq=False)
class GapPattern:
    """The replicates of a batch that have the same gaps."""

    members: Ints
    gaps: Ints
    whitener: Floats
    """W with W W' = P[m, m]^-1."""

    def correction(self, columns: Floats) -> Floats:
        """From A P[:, all the batch's gaps] to a square root of what these gaps take off A P A'."""
        return columns[:, self.gaps] @ self.whitener


@dataclass(frozen=True, eq=False)
class GapPatterns:
    """Every pattern of a batch. `inverses` holds the inverse of each one's Cholesky factor."""

    batch: Batch
    inverses: Floats

    @classmethod
    def solve(
        cls, batch: Batch, among_gaps: Floats, at_gaps: Floats
    ) -> tuple["GapPatterns", Floats, Floats]:
        """From P and P y at the batch's gaps: also P[m, m]^-1 (P y)[m], and the change in deviance.

        The second has a column for each replicate, which is 0 but at that replicate's own gaps.
        """
        _, _, gap_starts, _ = batch.packed
        inverses = np.zeros(int(np.sum(np.diff(gap_starts) ** 2)))
        fill, change = np.zeros(at_gaps.shape), np.zeros(at_gaps.shape[1])
        if len(batch.gaps):
            among_gaps, at_gaps = map(np.ascontiguousarray, (among_gaps, at_gaps))
            if not _solve(*batch.packed, among_gaps, at_gaps, inverses, fill, change):
                raise NotPositiveDefinite("The covariance matrix is not positive definite.")
        return cls(batch, inverses), fill, change

    def __iter__(self) -> Iterator[GapPattern]:
        end = 0
        for members, gaps in self.batch.groups:
            start, end = end, end + len(gaps) ** 2
            yield GapPattern(members, gaps, self.inverses[start:end].reshape(2 * gaps.shape).T)

    def weighted_inverse(self, weights: Floats) -> Floats:
        """The weighted sum over replicates of P[m, m]^-1, each padded to all the batch's gaps."""
        member_starts, members, gap_starts, gaps = self.batch.packed
        total = np.zeros((len(self.batch.gaps),) * 2)
        shares = np.add.reduceat(weights[members], member_starts[:-1])
        _add_inverses(gap_starts, gaps, self.inverses, shares, total)
        return total


@jit(error_model="numpy")
def _solve(
    member_starts: Ints,
    members: Ints,
    gap_starts: Ints,
    gaps: Ints,
    among_gaps: Floats,
    at_gaps: Floats,
    inverses: Floats,
    fill: Floats,
    change: Floats,
) -> bool:
    end = 0
    for pattern in range(len(gap_starts) - 1):
        rows = gaps[gap_starts[pattern] : gap_starts[pattern + 1]]
        own = members[member_starts[pattern] : member_starts[pattern + 1]]
        m, k = len(rows), len(own)
        if not m:
            continue
        start, end = end, end + m * m
        inverse = inverses[start:end].reshape(m, m)
        right, scores = np.empty((m, k)), np.empty((m, k))
        for i in range(m):
            for j in range(i + 1):
                inverse[i, j] = among_gaps[rows[i], rows[j]]
            for j in range(k):
                right[i, j] = at_gaps[rows[i], own[j]]
        if not invert_factor(inverse):
            return False
        product(1.0, inverse, False, right, False, 0.0, scores)
        product(1.0, inverse, True, scores, False, 0.0, right)
        for i in range(m):
            if not 0 < inverse[i, i] < np.inf:
                return False
            log = 2 * np.log(inverse[i, i])
            for j in range(k):
                fill[rows[i], own[j]] = right[i, j]
                change[own[j]] -= log + scores[i, j] * scores[i, j]
    return True


@jit()
def _add_inverses(
    gap_starts: Ints, gaps: Ints, inverses: Floats, shares: Floats, total: Floats
) -> None:
    end = 0
    for pattern in range(len(shares)):
        rows = gaps[gap_starts[pattern] : gap_starts[pattern + 1]]
        m = len(rows)
        start, end = end, end + m * m
        inverse, part = inverses[start:end].reshape(m, m), np.empty((m, m))
        product(shares[pattern], inverse, True, inverse, False, 0.0, part)
        for i in range(m):
            for j in range(m):
                total[rows[i], rows[j]] += part[i, j]
