"""The model's covariance on one set of locations, ready for any values of its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .. import _memory
from .._aliases import Matrix
from .._bases import Basis
from .._recent import Memo
from .._small_scale import Choice, Domain, Kernel
from .._small_scale.gaps import Batch
from .._types import Bools, Floats, Ints
from .conditioned import Conditioned
from .woodbury import CoefficientPrior, Woodbury

_DENSE_SHARE = 0.03
"""A basis with more of its entries filled than this is quicker to multiply as a dense matrix."""


@dataclass(frozen=True, eq=False)
class CovarianceParameters:
    """C = Psi Q^-1 Psi' + S (K + diag(nugget)) S, with S = diag(scale).

    The nugget is 0-d or has a value for each of the system's locations, as has the scale.
    """

    kernel: Kernel
    nugget: Floats
    precision: Floats
    scale: Floats | None = None


class System:
    """An engine and a basis on the locations `used`, which leave out a fixed mask."""

    def __init__(self, choice: Choice, used: Ints, basis: Matrix, mixing: Floats | None) -> None:
        self.choice, self.engine, self.used = choice, choice.engine, used
        self.basis, self.mixing = basis, mixing
        self._basis, self._values = Memo[Matrix](), Memo[Floats]()
        self._prior = Memo[CoefficientPrior]()

    @classmethod
    def build(
        cls, domain: Domain, missing: Bools, basis: Basis | None, varying_nugget: bool = False
    ) -> "System":
        """At a domain's sites, which are points, for fields whose (N, n) mask is `missing`."""
        choice, used = domain.engine(missing, varying_nugget), np.arange(missing.shape[1])
        if len(choice.engine.points) < len(used):
            used = used[~missing.all(axis=0)]
        rank = 0 if basis is None else basis.size if basis.mixing is None else len(basis.mixing)
        _memory.require(
            8.0 * choice.engine.size * 5 * (rank + len(missing)),
            f"Solving for {len(missing):,} replicates and a basis of rank {rank:,} at "
            f"{len(used):,} locations",
            "Use fewer replicates at a time, a smaller basis or fewer locations.",
        )
        if basis is None:
            return cls(choice, used, np.empty((len(used), 0)), None)
        return cls(choice, used, basis.reduced(choice.engine.points), basis.mixing)

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    def basis_power(self) -> Floats:
        """The mean square of each of the J basis functions over the locations."""
        gram = self.basis.T @ self.basis / len(self.used)
        if self.mixing is None:
            return gram.diagonal()
        return np.einsum("rj,rj->j", gram @ self.mixing, self.mixing)

    def without_basis(self) -> "System":
        return System(self.choice, self.used, np.empty((len(self.used), 0)), None)

    def scaled_basis(self, scale: Floats | None) -> Matrix:
        """H / scale, in the engine's coordinates."""

        def build() -> Matrix:
            basis = self.basis if scale is None else sparse.diags_array(1 / scale) @ self.basis
            full = _DENSE_SHARE * np.prod(basis.shape)
            if not isinstance(basis, np.ndarray) and basis.nnz > full:
                basis = basis.toarray()
            return self.engine.transform(basis, trim=True)

        return self._basis.get(build, scale)

    def prior(self, precision: Floats) -> CoefficientPrior:
        return self._prior.get(
            lambda: CoefficientPrior.of(precision, self.mixing, self.rank), precision
        )

    def woodbury(self, terms: CovarianceParameters, blocked: Ints | None = None) -> Woodbury:
        """Factor the covariance of the fields divided by their scale."""
        left_out = blocked if blocked is not None and len(blocked) else None
        prior = self.prior(terms.precision)
        factor = self.engine.factor(terms.kernel, terms.nugget, left_out)
        return Woodbury.of(factor, self.scaled_basis(terms.scale), prior)

    def condition(
        self,
        terms: CovarianceParameters,
        values: Floats,
        batches: list[Batch],
        shared: Woodbury | None = None,
    ) -> Iterator[Conditioned]:
        """Solve for (N, locations) values, batch by batch. `shared` is `woodbury(terms)`."""

        def columns() -> Floats:
            complete = not any(len(batch.gaps) or len(batch.blocked) for batch in batches)
            filled = (values if complete else np.where(np.isnan(values), 0.0, values)).T
            out = self.engine.transform(
                filled if terms.scale is None else filled / terms.scale[:, None]
            )
            return out.copy() if np.may_share_memory(out, values) else out

        transformed = self._values.get(columns, values, terms.scale)
        return self.condition_columns(terms, transformed, batches, shared)

    def condition_columns(
        self,
        terms: CovarianceParameters,
        transformed: Floats,
        batches: list[Batch],
        shared: Woodbury | None = None,
    ) -> Iterator[Conditioned]:
        """The same for values that are scaled, 0 in their gaps, and in the engine's coordinates."""
        for batch in batches:
            if len(batch.blocked):
                woodbury = self.woodbury(terms, batch.blocked)
            else:
                woodbury = shared = shared or self.woodbury(terms)
            own = transformed if len(batches) == 1 else np.take(transformed, batch.rows, axis=1)
            yield Conditioned.of(self.engine, woodbury, batch, own)

    def draw(self, terms: CovarianceParameters, normals: Floats) -> Floats:
        """Fields, (k, locations), from (k, engine.size + rank) standard normals."""
        small, large = np.split(normals.T, [self.engine.size])
        factor = self.engine.factor(terms.kernel, terms.nugget)
        fields = self.engine.restore(factor.root(np.ascontiguousarray(small)))
        if terms.scale is not None:
            fields *= terms.scale[:, None]
        return (fields + self.basis @ (self.prior(terms.precision).root @ large)).T
