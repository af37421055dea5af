"""Kriging under one posterior draw.

A target is t = s z + h' beta, with z the small-scale field. Its covariance with the data is
c = s k + H S h, so for any vector x, c' x = s (k' x) + h' (S H' x): one pass over the targets
carries the solved data, and every other vector that the variance needs, from k' x.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._algebra import Conditioned, CovarianceParameters, System, Woodbury, plan_batches
from .._aliases import Matrix
from .._recent import Recent
from .._small_scale import Domain, Extension
from .._types import Floats


@dataclass(frozen=True, eq=False)
class Kriging:
    """The vectors of one batch of replicates that have to be carried to the targets."""

    batch: Conditioned
    columns: Floats
    """By location: the solved data, and for variances also V, the gaps' columns and C^-1 X."""
    coefficients: Floats
    """S H' times those columns."""
    design_at_gaps: Floats

    @classmethod
    def of(
        cls, system: System, batch: Conditioned, design: Floats | None, variance: bool
    ) -> "Kriging":
        woodbury, parts, at_gaps = batch.woodbury, [batch.solved], np.empty((0, 0))
        if variance:
            design = np.empty((system.engine.size, 0)) if design is None else design
            parts += [woodbury.update, batch.gap_columns, woodbury.solve(design)]
            at_gaps = design.T @ batch.gap_columns
        columns = np.hstack([system.engine.restore(part) for part in parts])
        return cls(batch, columns, np.hstack([woodbury.coefficients(x) for x in parts]), at_gaps)

    def mean(self, carried: Floats, basis: Matrix) -> Floats:
        """(replicates, m), from `carried`, which is s k' columns, and the targets' basis."""
        count = len(self.batch.rows)
        return (carried[:, :count] + basis @ self.coefficients[:, :count]).T

    def variances(
        self, carried: Floats, basis: Matrix, loadings: Floats | None
    ) -> Iterator[tuple[Floats, Floats]]:
        """For each pattern of gaps, the variance beyond s^2 Var(z | y) under D, and the mean's."""
        root, count = self.batch.woodbury.posterior_root, len(self.batch.rows)
        large = basis @ root
        large -= carried[:, count : count + len(root)]
        variance = np.einsum("mr,mr->m", large, large)
        rest = slice(count + len(root), None)
        gaps, design = np.split(
            carried[:, rest] + basis @ self.coefficients[:, rest],
            [self.batch.gap_columns.shape[1]],
            axis=1,
        )
        for group in self.batch.groups:
            lost, regression = group.correction(gaps), np.array(0.0)
            if loadings is not None:
                left = loadings.T - design + lost @ group.correction(self.design_at_gaps).T
                regression = np.einsum("mp,mp->m", left, left)
            yield variance + np.einsum("mg,mg->m", lost, lost), regression


class Conditioner:
    """One covariance on the given places, factored once for any number of fields and threads."""

    def __init__(
        self, domain: Domain, system: System, terms: CovarianceParameters, loadings: Floats | None
    ) -> None:
        self._domain, self.system, self.terms = domain, system, terms
        self._complete: Woodbury | None = None
        self._once, self._extended = Recent[Woodbury](1), Recent[Extension](1)
        self._design = None
        if loadings is not None:
            scale = 1.0 if terms.scale is None else terms.scale
            self._design = system.engine.transform((loadings / scale).T)

    @property
    def complete(self) -> Woodbury:
        """The factor for fields that have no gaps."""
        return self._once.get(None, lambda: self.system.woodbury(self.terms))

    def batches(self, residuals: Floats) -> Iterator[Conditioned]:
        """Condition on (N, n) values, less their mean, at all the given places."""
        residuals = residuals[:, self.system.used]
        batches = plan_batches(np.isnan(residuals))
        if not all(len(batch.blocked) for batch in batches):
            self._complete = self.complete
        return self.system.condition(self.terms, residuals, batches, self._complete)

    def extension(self, batch: Conditioned) -> Extension:
        """Batches with few gaps share the factor of the complete covariance, and so this too."""

        def extend() -> Extension:
            return self._domain.extend(self.system.engine, batch.woodbury.factor, self.terms.kernel)

        return self._extended.get(None, extend) if batch.woodbury is self._complete else extend()

    def krigings(self, residuals: Floats, variance: bool = True) -> Iterator[Kriging]:
        for batch in self.batches(residuals):
            yield Kriging.of(self.system, batch, self._design, variance)
