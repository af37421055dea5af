"""A batch of replicates solved against one covariance, exactly, whatever their gaps.

With P = C^-1 and gaps m, the inverse covariance of the observed values, padded with zeros, is
P - P[:, m] P[m, m]^-1 P[m, :], and their log-determinant is log det C + log det P[m, m].
"""

from dataclasses import dataclass

import numpy as np

from .._small_scale import Engine
from .._small_scale.gaps import Batch
from .._types import Floats, Ints
from . import tall
from .gap_patterns import GapPatterns
from .woodbury import Woodbury, cholesky


@dataclass(frozen=True, eq=False)
class Conditioned:
    """Arrays are in the engine's coordinates, and for the fields divided by their scale."""

    woodbury: Woodbury
    rows: Ints
    values: Floats
    """One column for each replicate, with 0 in its gaps."""
    solved: Floats
    """Each replicate's own inverse covariance times its values."""
    gap_columns: Floats
    """P[:, m] for all the batch's gaps."""
    groups: GapPatterns
    deviance: Floats
    """Each replicate's log-determinant plus its quadratic form."""

    @classmethod
    def of(cls, engine: Engine, woodbury: Woodbury, batch: Batch, values: Floats) -> "Conditioned":
        solved = woodbury.solve(values)
        deviance = tall.column_products(values, solved) + woodbury.logdet
        columns, among_gaps = np.empty((engine.size, 0)), np.empty((0, 0))
        if len(batch.gaps):
            units = np.zeros((len(engine.points), len(batch.gaps)))
            units[batch.gaps, np.arange(len(batch.gaps))] = 1
            columns = woodbury.solve(engine.transform(units))
            among_gaps = engine.restore(columns)[batch.gaps]
        groups, fill, change = GapPatterns.solve(batch, among_gaps, columns.T @ values)
        if len(batch.gaps):
            tall.subtract(solved, columns, fill)
        return cls(woodbury, batch.rows, values, solved, columns, groups, deviance + change)

    def gap_root(self, weights: Floats) -> Floats:
        """U such that U U' is the weighted sum of what each replicate's gaps take off P."""
        total = self.groups.weighted_inverse(weights)
        live = np.flatnonzero(total.diagonal() > 0)
        return self.gap_columns[:, live] @ cholesky(total[np.ix_(live, live)], "The covariance")
