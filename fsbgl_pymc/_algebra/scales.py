"""The likelihood of a scale at every location, with the rest of the covariance held.

With u = 1 / scale, the replicates' quadratic forms add up to u' A u, where A is the sum of each
one's inverse covariance times y y', entry by entry. A search takes hundreds of products with A.
Each is a solve for all the replicates, unless they are so many that it pays to form A.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Floats
from .conditioned import Conditioned
from .likelihood import Likelihood
from .system import CovarianceParameters
from .woodbury import Woodbury

_MOST_FORMED = 3000
_SOLVES_TO_FORM = 30
"""A is formed if that takes no longer than so many solves for all the replicates."""
_PATTERNS_IN_A_SOLVE = 8
"""So many patterns of gaps take as long as a solve for every location."""
_ROUNDING = 1e-5
"""An explicit inverse loses more digits than a solve, and A is dropped if it is off by this."""


@dataclass(frozen=True, eq=False)
class ScaleLikelihood:
    """Of (N, locations) `values`, under `terms` that have no scale and whose factor is `shared`."""

    likelihood: Likelihood
    terms: CovarianceParameters
    shared: Woodbury
    values: Floats

    def log_densities(self, log_sd: Floats) -> Floats:
        """Each replicate's, up to a constant."""
        density = -(~self.likelihood.missing @ log_sd)
        for batch in self._conditioned(np.exp(-log_sd)):
            density[batch.rows] -= batch.deviance / 2
        return density

    def __call__(self, log_sd: Floats) -> tuple[float, Floats]:
        """The log density of all the replicates, up to a constant, and its gradient."""
        inverse, formed = np.exp(-log_sd), self._formed
        squares = inverse * (self._by_solving(inverse) if formed is None else formed @ inverse)
        return float(-self._counts @ log_sd - squares.sum() / 2), squares - self._counts

    @cached_property
    def _counts(self) -> Floats:
        return np.sum(~self.likelihood.missing, axis=0, dtype=float)

    @cached_property
    def _columns(self) -> Floats:
        return np.ascontiguousarray(np.where(self.likelihood.missing, 0.0, self.values).T)

    def _conditioned(self, inverse: Floats) -> Iterator[Conditioned]:
        system, batches = self.likelihood.system, self.likelihood.batches
        transformed = system.engine.transform(self._columns * inverse[:, None])
        return system.condition_columns(self.terms, transformed, batches, self.shared)

    def _own(self, batch: Conditioned) -> Floats:
        return self._columns if len(self.likelihood.batches) == 1 else self._columns[:, batch.rows]

    def _by_solving(self, inverse: Floats) -> Floats:
        """A u."""
        restore, total = self.likelihood.system.engine.restore, np.zeros(len(inverse))
        for batch in self._conditioned(inverse):
            total += np.einsum("ik,ik->i", restore(batch.solved), self._own(batch))
        return total

    @cached_property
    def _formed(self) -> Floats | None:
        """A, if it is worth forming."""
        (n, count), batches = self._columns.shape, self.likelihood.batches
        solves = sum(1 + len(batch.groups) / _PATTERNS_IN_A_SOLVE for batch in batches)
        if n > _MOST_FORMED or n * solves > _SOLVES_TO_FORM * count:
            return None
        engine, total, ones = self.likelihood.system.engine, np.zeros((n, n)), np.ones(n)
        for batch in self._conditioned(ones):
            own, at_gaps = self._own(batch), engine.restore(batch.gap_columns)
            total += engine.restore(batch.woodbury.solve(engine.transform(np.eye(n)))) * (
                own @ own.T
            )
            for group in batch.groups if at_gaps.size else ():
                lost, members = group.correction(at_gaps), own[:, group.members]
                total -= (lost @ lost.T) * (members @ members.T)
        error = np.abs(total @ ones - self._by_solving(ones)).max()
        return total if error <= _ROUNDING * count else None
