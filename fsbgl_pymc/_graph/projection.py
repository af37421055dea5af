"""The data as Q sees them: projected on the basis, so that no step depends on n."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from .likelihood import PrecisionLikelihood, square_root
from .matrices import as_precision, invert


@dataclass(frozen=True, eq=False)
class Projection:
    """Sufficient statistics for Q, given D and the basis matrix Psi = H T.

    Attributes
    ----------
    gram : (groups, r, r) array
        H' D^-1 H for each pattern of missing values. It may be singular.
    group : (N,) array of int
        The pattern of each replicate.
    cross : (N, r) array
        H' D^-1 y for each replicate.
    mixing : (r, J) array or None
        T, or None when Psi = H.
    baseline : (N,) array
        The log density of each replicate under D alone.
    weight : float
        How much each replicate counts: (N - 1) / N once an empirical mean has been removed and
        the anomalies rescaled to the right variance.
    """

    gram: Floats
    group: Ints
    cross: Floats
    mixing: Floats | None
    baseline: Floats
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.cross.ndim != 2 or not self.cross.size:
            raise ValueError(f"cross must be (replicates, rank), not {self.cross.shape}.")
        count, rank = self.cross.shape
        shapes = {
            "gram": (len(self.gram), rank, rank),
            "group": (count,),
            "cross": (count, rank),
            "baseline": (count,),
        }
        if self.mixing is not None:
            shapes["mixing"] = (rank, self.mixing.shape[-1])
        for name, shape in shapes.items():
            array = getattr(self, name)
            if array.shape != shape:
                raise ValueError(f"{name} must have shape {shape}, not {array.shape}.")
            if not np.isfinite(array).all():
                raise ValueError(f"{name} is not finite. Check the basis and the fields.")
        if self.group.min() < 0 or self.group.max() >= len(self.gram):
            raise ValueError(f"group must index the {len(self.gram)} matrices of gram.")
        if not 0 < self.weight <= 1:
            raise ValueError(f"weight must lie in (0, 1], not {self.weight}.")

    @cached_property
    def likelihood(self) -> PrecisionLikelihood:
        """The same information, whitened."""
        roots, scores = np.empty(self.gram.shape), np.empty(self.cross.shape)
        for label, gram in enumerate(self.gram):
            roots[label], whiten = square_root(gram)
            scores[self.group == label] = self.cross[self.group == label] @ whiten
        return PrecisionLikelihood(roots, self.group, scores, self.mixing, self.weight)

    def _reduce(self, precision: ArrayLike) -> Floats:
        matrix = as_precision(precision, "precision", self.likelihood.size)
        return self.likelihood.reduce(invert(matrix))

    def log_density(self, precision: ArrayLike) -> Floats:
        """The log density of each replicate under Psi Q^-1 Psi' + D, without `weight`."""
        deviance = self.likelihood.deviance(self._reduce(precision))
        return self.baseline + ((self.likelihood.scores**2).sum(axis=1) - deviance) / 2

    def hat_trace(self, precision: ArrayLike) -> float:
        """The trace of Psi (Psi' D^-1 Psi + Q)^-1 Psi' D^-1, averaged over the replicates."""
        return self.likelihood.hat_trace(self._reduce(precision))

    def caic(self, precision: ArrayLike, n_parameters: int = 0) -> float:
        """The conditional AIC: -2 log likelihood + 2 (hat trace + parameters of D)."""
        log_likelihood = self.weight * float(self.log_density(precision).sum())
        return -2 * log_likelihood + 2 * (self.hat_trace(precision) + n_parameters)

    def take(self, indices: ArrayLike) -> "Projection":
        """The chosen replicates, which may repeat."""
        chosen = np.asarray(indices)
        used, group = np.unique(self.group[chosen], return_inverse=True)
        return replace(
            self,
            gram=self.gram[used],
            group=group,
            cross=self.cross[chosen],
            baseline=self.baseline[chosen],
        )
