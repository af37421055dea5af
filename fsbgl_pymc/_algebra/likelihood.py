"""The log density of replicated fields, and its gradient in everything, from one factorisation.

With a = C^-1 y, twice the gradient of one replicate's log density in C is a a' - C^-1. Each
parameter needs only part of that matrix: D's pattern, or its projection on the basis.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from .._small_scale.gaps import plan_batches
from .._types import Bools, Floats
from .conditioned import Conditioned
from .system import CovarianceParameters, System

PARTS = ("values", "kernel", "nugget", "precision", "scale")
_BATCHES_KEPT = 2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log density of each replicate, and the work that its gradient can reuse."""

    log_density: Floats
    batches: list[Conditioned] | None


class Likelihood:
    """For zero-mean fields on a system's locations, with the (N, locations) mask `missing`."""

    def __init__(self, system: System, missing: Bools) -> None:
        self.system, self.missing, self.batches = system, missing, plan_batches(missing)
        self._counts = (~missing).sum(axis=1)
        self.count = int(self._counts.sum())

    def constant(self, scale: Floats | None) -> Floats:
        """The part of each replicate's log density that is not in its deviance."""
        constant = -self._counts * np.log(2 * np.pi) / 2
        if scale is None:
            return constant
        logs = np.log(scale)
        return constant - logs.sum() + (self.missing @ logs if self.missing.any() else 0)

    def _condition(self, terms: CovarianceParameters, values: Floats) -> Iterable[Conditioned]:
        return self.system.condition(terms, values, self.batches)

    def _keeps_batches(self) -> bool:
        """Whether their factors are few enough to hold for the gradient."""
        return len(self.batches) <= _BATCHES_KEPT

    def evaluate(self, terms: CovarianceParameters, values: Floats) -> Evaluation:
        """Raises NotPositiveDefinite if the terms do not make a covariance."""
        density, kept = self.constant(terms.scale), []
        for batch in self._condition(terms, values):
            density[batch.rows] -= batch.deviance / 2
            if self._keeps_batches():
                kept.append(batch)
        return Evaluation(density, kept or None)

    def gradient(
        self,
        terms: CovarianceParameters,
        values: Floats,
        weights: Floats,
        wanted: Collection[str] = PARTS,
        evaluation: Evaluation | None = None,
    ) -> dict[str, Floats]:
        """The gradient of the weighted sum of log densities, in each wanted one of `PARTS`."""
        batches: Iterable[Conditioned] | None = evaluation.batches if evaluation else None
        total: dict[str, Floats] = {"values": np.zeros(values.shape)} if "values" in wanted else {}
        for batch in batches or self._condition(terms, values):
            own = weights[batch.rows]
            if "values" in wanted:
                solved = self.system.engine.restore(batch.solved).T * -own[:, None]
                solved[self.missing[batch.rows]] = 0
                total["values"][batch.rows] = solved / (1 if terms.scale is None else terms.scale)
            for sign in (1, -1) if own.min() < 0 else (1,):
                parts = self._parts(terms, batch, np.maximum(sign * own, 0), wanted)
                for name, part in parts.items():
                    total[name] = total.get(name, 0) + sign * part
        return total

    def _parts(
        self,
        terms: CovarianceParameters,
        batch: Conditioned,
        weights: Floats,
        wanted: Collection[str],
    ) -> dict[str, Floats]:
        woodbury, engine, parts = batch.woodbury, self.system.engine, {}
        count = weights.sum() or 1.0
        share = weights / count
        gaps = [batch.gap_root(share)] if batch.gap_columns.size else []
        if "kernel" in wanted or "nugget" in wanted:
            kernel, nugget = _small_scale_gradient(batch, share, gaps)
            parts["kernel"] = kernel / 2
            parts["nugget"] = np.asarray(nugget if terms.nugget.ndim else nugget.sum()) / 2
        if "precision" in wanted:
            own = woodbury.project(batch.solved) * np.sqrt(share)
            update = woodbury.gram @ woodbury.posterior_root
            roots = np.hstack([own, *map(woodbury.project, gaps), update])
            parts["precision"] = woodbury.prior.pull_back((roots @ roots.T - woodbury.gram) / 2)
        if "scale" in wanted and terms.scale is not None:
            small = engine.restore(batch.solved) * engine.restore(batch.values)
            roots = np.hstack([batch.solved * np.sqrt(share), *gaps])
            pulled = roots @ woodbury.coefficients(roots).T
            pulled[: len(woodbury.update)] -= woodbury.update @ woodbury.posterior_root.T
            basis = self.system.basis
            basis = basis if isinstance(basis, np.ndarray) else basis.toarray()
            large = np.einsum("ir,ir->i", engine.restore(pulled), basis) / terms.scale
            parts["scale"] = ((small - ~self.missing[batch.rows].T) @ share - large) / terms.scale
        return {name: weights.sum() * part for name, part in parts.items() if name in wanted}


def _small_scale_gradient(
    batch: Conditioned, share: Floats, gaps: list[Floats]
) -> tuple[Floats, Floats]:
    """In the kernel and the nugget, from the shares' mean of a a' - C^-1, where C^-1 = D^-1 - V V'.

    With equal shares either the a or V may be scaled, and the smaller is the one that is copied.
    """
    factor, update = batch.woodbury.factor, batch.woodbury.update
    if gaps or update.size >= batch.solved.size or not 0 < share.min() == share.max():
        return factor.gradient([batch.solved * np.sqrt(share), *gaps, update], 1.0)
    count = len(share)
    kernel, nugget = factor.gradient([batch.solved, update * np.sqrt(count)], float(count))
    return kernel / count, nugget / count
