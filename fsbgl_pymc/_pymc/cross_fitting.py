"""Cross-fitting: each block of replicates is judged under the Q that the other blocks gave.

A Q that was fitted to the same replicates takes up some of their small-scale variance, and so
biases D. The blocks share one factor of D and one W = D^-1 H. With S_k the covariance of the
coefficients in block k, and M_k = (S_k^-1 + H' W)^-1, Woodbury's identity gives

    C_k^-1 = D^-1 - W M_k W',

so that a further block costs only work on matrices of the size of Q.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import cast

import numpy as np
import scipy.linalg

from .._algebra import CovarianceParameters, Evaluation, Likelihood, tall
from .._algebra.conditioned import Conditioned
from .._algebra.woodbury import CoefficientPrior, Woodbury, cholesky
from .._small_scale import Factor
from .._small_scale.gaps import Batch, plan_batches
from .._types import Floats, Ints

_FACTORS_KEPT = 2


@dataclass(frozen=True, eq=False)
class _BlockCovariance:
    """C_k, with what `Conditioned` asks of a `Woodbury`."""

    factor: Factor
    solved_basis: Floats
    """W."""
    lower: Floats
    """The Cholesky factor of M_k^-1."""
    logdet: float

    def solve(self, x: Floats) -> Floats:
        solved, rows = np.ascontiguousarray(self.factor.solve(x)), len(self.solved_basis)
        inner = tall.inner(self.solved_basis, x[:rows])
        coefficients = scipy.linalg.cho_solve((self.lower, True), inner, check_finite=False)
        tall.subtract(solved[:rows], self.solved_basis, coefficients)
        return solved


class CrossFittedLikelihood(Likelihood):
    """The rows `blocks[k]` have the precision `precisions[k]`, whatever the terms say of Q."""

    def __init__(self, whole: Likelihood, blocks: list[Ints], precisions: Floats) -> None:
        super().__init__(whole.system, whole.missing)
        self._priors: list[tuple[Floats, float]] = []
        """Each S_k^-1, and the log determinant of S_k."""
        self._sharing: dict[bytes, list[tuple[int, Batch]]] = {}
        """The batches that share a factor of D, each with its block."""
        for k, (rows, precision) in enumerate(zip(blocks, precisions, strict=True)):
            root = CoefficientPrior.of(precision, self.system.mixing, self.system.rank).root
            inverse = np.linalg.inv(root)
            self._priors.append((inverse.T @ inverse, 2 * np.linalg.slogdet(root)[1]))
            for batch in plan_batches(self.missing[rows]):
                own = self._sharing.setdefault(batch.blocked.tobytes(), [])
                own.append((k, replace(batch, rows=rows[batch.rows])))

    def _condition(self, terms: CovarianceParameters, values: Floats) -> Iterator[Conditioned]:
        engine, basis = self.system.engine, self.system.scaled_basis(terms.scale)
        filled = np.where(self.missing, 0.0, values) / (1 if terms.scale is None else terms.scale)
        columns = engine.transform(np.ascontiguousarray(filled.T))
        for batches in self._sharing.values():
            blocked = batches[0][1].blocked
            factor = engine.factor(terms.kernel, terms.nugget, blocked if len(blocked) else None)
            solved = factor.solve(basis if isinstance(basis, np.ndarray) else basis.toarray())
            gram = tall.inner(basis, solved)
            for k, batch in batches:
                inverse, logdet = self._priors[k]
                lower = cholesky(inverse + gram, "The covariance matrix")
                logdet += factor.logdet + 2 * float(np.log(lower.diagonal()).sum())
                own = cast(Woodbury, _BlockCovariance(factor, solved, lower, logdet))
                yield Conditioned.of(engine, own, batch, np.take(columns, batch.rows, axis=1))

    def _keeps_batches(self) -> bool:
        return len(self._sharing) <= _FACTORS_KEPT

    def gradient(
        self,
        terms: CovarianceParameters,
        values: Floats,
        weights: Floats,
        wanted: Collection[str] = ("kernel", "nugget"),
        evaluation: Evaluation | None = None,
    ) -> dict[str, Floats]:
        """In the kernel and the nugget, which are all that a fit's last stage leaves free."""
        if set(wanted) - {"kernel", "nugget"} or weights.min() < 0:
            raise NotImplementedError(
                "A cross-fitted likelihood has a gradient only in the small-scale parameters. For "
                "any other, write a model with fs.FullScale(fit.basis, fit.precision, ...)."
            )
        batches = (evaluation and evaluation.batches) or self._condition(terms, values)
        remaining = iter(batches)
        parts = [_pull_back([*islice(remaining, len(x))], weights) for x in self._sharing.values()]
        kernel, nugget = (np.sum(each, axis=0) / 2 for each in zip(*parts, strict=True))
        return {
            "kernel": kernel,
            "nugget": np.asarray(nugget if terms.nugget.ndim else nugget.sum()),
        }


def _pull_back(batches: list[Conditioned], weights: Floats) -> tuple[Floats, Floats]:
    """The weighted sum of a a' - C_k^-1, with a = C_k^-1 y, in the kernel and the nugget."""
    solved, gaps, spread, total = [], [], np.zeros(()), 0.0
    for batch in batches:
        own, block = weights[batch.rows], cast(_BlockCovariance, batch.woodbury)
        solved.append(batch.solved * np.sqrt(own))
        gaps += [batch.gap_root(own)] if batch.gap_columns.size else []
        spread = spread + own.sum() * scipy.linalg.lapack.dpotri(block.lower, lower=True)[0]
        total += float(own.sum())
    root = cholesky(spread, "The coefficients' covariance") if total else spread
    outer = [np.hstack([*solved, *gaps]), tall.times(block.solved_basis, root)]
    return block.factor.gradient(outer, total)
