"""The likelihood of D when Q was estimated from the same replicates.

Plugged in, such a Q takes up some of the small-scale variance, and its error is left out of every
interval. Three things are done about that.

1. Cross-fitting: block k of the replicates is judged under the Q that the other blocks gave.
2. One free factor multiplies all those Qs, whose size was set under an earlier D.
3. A field's density is that of its least-squares coefficients, times the restricted likelihood
   (REML) of what they leave, which is free of Q. Each field's coefficients are used twice, in its
   own block and in the other blocks' Q. So, as in a composite likelihood, theirs counts half.

The result is the mean of two log densities: under the coefficients' covariance S_k, and under a
flat prior on them. With W = D^-1 H, G = H' W and M_k = (S_k^-1 + G)^-1, it is Gaussian in form:

    P_k = D^-1 - W (M_k + G^-1) W' / 2,   log det = log det D + log det (S_k M_k^-1 G) / 2.

Gaps are integrated out of that form. The blocks share one factor of D and one W, so a further block
costs only work on matrices of the size of Q.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from typing import cast

import numpy as np
import pymc as pm
import scipy.linalg

from .._algebra import CovarianceParameters, Evaluation, Likelihood, System, tall
from .._algebra.conditioned import Conditioned
from .._algebra.woodbury import CoefficientPrior, Woodbury, cholesky
from .._aliases import Matrix
from .._recent import Memo
from .._small_scale import Factor
from .._small_scale.gaps import Batch, plan_batches
from .._types import Floats, Ints
from .covariances import as_float
from .observation import Observation

FACTOR = "precision_factor"
_FACTORS_KEPT = 2
_UNSEEN = 1e-7
"""A combination of basis functions with this share of their sum of squares is left out."""


def cross_fitted(
    observation: Observation, blocks: list[Ints], folds: Floats, factor: float | None = None
) -> Observation:
    """With this likelihood for its fixed Q. Unless given, the factor joins the current model."""
    structure, precision = observation.structure, as_float(observation.precision)
    likelihood = CrossFittedLikelihood(structure.likelihood, blocks, folds, precision.data)
    precision = precision * (pm.LogNormal(FACTOR, 0.0, 1.0) if factor is None else factor)
    structure = replace(structure, likelihood=likelihood)
    return replace(observation, structure=structure, precision=precision)


def _inverse(matrix: Floats) -> tuple[Floats, float]:
    """That of a positive definite matrix, and the matrix's log determinant."""
    if not matrix.size:
        return matrix, 0.0
    lower = cholesky(matrix, "The covariance matrix")
    half = scipy.linalg.lapack.dpotri(lower, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * float(np.log(lower.diagonal()).sum())


@dataclass(frozen=True, eq=False)
class _Span:
    """The basis at some places, made orthonormal as H `axes`, so that G has an inverse."""

    axes: Floats
    back: Floats
    """From the coefficients of H to those of H `axes`."""

    @classmethod
    def of(cls, system: System, blocked: Ints) -> "_Span":
        basis = system.basis[np.delete(np.arange(len(system.used)), blocked)]
        gram = basis.T @ basis
        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        norms = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
        roots, vectors = np.sqrt(values[values > _UNSEEN]), vectors[:, values > _UNSEEN]
        return cls(vectors / roots / norms[:, None], (vectors * roots).T * norms)


@dataclass(frozen=True, eq=False)
class _Prior:
    """One block's S_k in the coordinates of a span, with its inverse and log determinant."""

    covariance: Floats
    precision: Floats
    logdet: float

    @classmethod
    def of(cls, root: Floats) -> "_Prior":
        half = np.linalg.inv(upper := np.linalg.qr(root.T, mode="r"))
        return cls(root @ root.T, half @ half.T, 2 * float(np.log(np.abs(upper.diagonal())).sum()))


@dataclass(frozen=True, eq=False)
class _Run:
    """Replicates that are solved at once: a batch of one block, or several that have no gaps."""

    batch: Batch
    priors: list[_Prior]
    columns: list[slice]
    """Those of the batch that each prior is for."""

    @classmethod
    def joined(cls, runs: list["_Run"]) -> list["_Run"]:
        """With all those that have no gaps as one, since wide products are the quicker."""
        if not (whole := [run for run in runs if not len(run.batch.gaps)]):
            return runs
        first, rows = whole[0].batch, np.concatenate([run.batch.rows for run in whole])
        batch = replace(first, rows=rows, groups=((np.arange(len(rows)), first.gaps),))
        ends = np.cumsum([0, *(len(run.batch.rows) for run in whole)])
        one = cls(batch, [run.priors[0] for run in whole], [slice(*x) for x in pairwise(ends)])
        return [one, *(run for run in runs if len(run.batch.gaps))]


@dataclass(frozen=True, eq=False)
class _Form:
    """The P_k of a run's columns, with what `Conditioned` asks of a `Woodbury`."""

    factor: Factor
    solved_basis: Floats
    """W, for H itself. The small matrices are in the coordinates `axes`."""
    axes: Floats
    restricted: Floats
    """G^-1."""
    posteriors: list[tuple[slice, Floats]]
    """Each M_k, with its columns."""
    logdet: Floats

    def solve(self, x: Floats) -> Floats:
        solved, rows = np.ascontiguousarray(self.factor.solve(x)), len(self.solved_basis)
        inner = self.axes.T @ tall.inner(self.solved_basis, x[:rows])
        coefficients = self.restricted @ inner
        for columns, posterior in self.posteriors:
            coefficients[:, columns] += posterior @ inner[:, columns]
        tall.subtract(solved[:rows], self.solved_basis, self.axes @ coefficients / 2)
        return solved


class CrossFittedLikelihood(Likelihood):
    """The rows `blocks[k]` have the precision `folds[k]`, where all rows gave `precision`.

    The terms' Q must be a multiple of `precision`, and each block's takes the same multiple.
    Densities are known only up to a constant.
    """

    def __init__(
        self, whole: Likelihood, blocks: list[Ints], folds: Floats, precision: Floats
    ) -> None:
        super().__init__(whole.system, whole.missing)
        self._trace, self._columns = float(np.trace(precision)), Memo[list[list[Floats]]]()
        sharing: dict[bytes, tuple[_Span, list[_Run]]] = {}
        for rows, fold in zip(blocks, folds, strict=True):
            root = CoefficientPrior.of(fold, self.system.mixing, self.system.rank).root
            for batch in plan_batches(self.missing[rows]):
                if (key := batch.blocked.tobytes()) not in sharing:
                    sharing[key] = _Span.of(self.system, batch.blocked), []
                span, own = sharing[key]
                prior = _Prior.of(span.back @ root)
                own.append(_Run(replace(batch, rows=rows[batch.rows]), [prior], [slice(None)]))
        self._sharing = [(span, _Run.joined(runs)) for span, runs in sharing.values()]
        """The runs that share a factor of D."""

    def _multiple(self, terms: CovarianceParameters) -> float:
        return float(np.trace(terms.precision)) / self._trace

    def _condition(self, terms: CovarianceParameters, values: Floats) -> Iterator[Conditioned]:
        engine, basis = self.system.engine, self.system.scaled_basis(terms.scale)

        def by_run() -> list[list[Floats]]:
            sd = 1.0 if terms.scale is None else terms.scale
            filled = np.ascontiguousarray((np.where(self.missing, 0.0, values) / sd).T)
            every = engine.transform(filled)
            return [[np.take(every, x.batch.rows, axis=1) for x in own] for _, own in self._sharing]

        multiple = self._multiple(terms)
        transformed = self._columns.get(by_run, values, terms.scale)
        for (span, runs), given in zip(self._sharing, transformed, strict=True):
            blocked = runs[0].batch.blocked
            factor = engine.factor(terms.kernel, terms.nugget, blocked if len(blocked) else None)
            solved = factor.solve(basis if isinstance(basis, np.ndarray) else basis.toarray())
            gram = span.axes.T @ tall.inner(basis, solved) @ span.axes
            restricted, shared = _inverse(gram)
            shared -= len(gram) * np.log(multiple)
            for run, own in zip(runs, given, strict=True):
                posteriors, logdet = [], np.full(len(run.batch.rows), factor.logdet + shared / 2)
                for prior, columns in zip(run.priors, run.columns, strict=True):
                    posterior, of_inverse = _inverse(multiple * prior.precision + gram)
                    posteriors.append((columns, posterior))
                    logdet[columns] += (prior.logdet + of_inverse) / 2
                form = _Form(factor, solved, span.axes, restricted, posteriors, logdet)
                yield Conditioned.of(engine, cast(Woodbury, form), run.batch, own)

    def _keeps_batches(self) -> bool:
        return len(self._sharing) <= _FACTORS_KEPT

    def gradient(
        self,
        terms: CovarianceParameters,
        values: Floats,
        weights: Floats,
        wanted: Collection[str] = ("kernel", "nugget", "precision"),
        evaluation: Evaluation | None = None,
    ) -> dict[str, Floats]:
        """In the kernel, the nugget and Q's multiple, which are all that the last stage frees."""
        if set(wanted) - {"kernel", "nugget", "precision"} or weights.min() < 0:
            raise NotImplementedError(
                "A cross-fitted likelihood has a gradient only in the small-scale parameters. For "
                "any other, write a model with fs.FullScale(fit.basis, fit.precision, ...)."
            )
        remaining = iter((evaluation and evaluation.batches) or self._condition(terms, values))
        basis, multiple = self.system.scaled_basis(terms.scale), self._multiple(terms)
        parts = [
            _pull_back(own, [*islice(remaining, len(own))], weights, basis, multiple)
            for _, own in self._sharing
        ]
        kernel, nugget, in_multiple = (np.sum(x, axis=0) / 2 for x in zip(*parts, strict=True))
        return {
            "kernel": kernel,
            "nugget": np.asarray(nugget if terms.nugget.ndim else nugget.sum()),
            "precision": np.eye(len(terms.precision)) * (in_multiple / self._trace),
        }


def _pull_back(
    runs: list[_Run], batches: list[Conditioned], weights: Floats, basis: Matrix, multiple: float
) -> tuple[Floats, Floats, float]:
    """Twice the gradient in the kernel, the nugget and Q's multiple, under one factor of D.

    With a = P_k y, the two log densities have a + W G^-1 H' a and a - W G^-1 H' a in its place. So
    twice the gradient in D is the weighted sum of  a a' + W G^-1 H' a a' H G^-1 W' - P_k.
    """
    roots, projected, spread, total, in_multiple = [], [], np.zeros(()), 0.0, 0.0
    for run, batch in zip(runs, batches, strict=True):
        own, form = weights[batch.rows], cast(_Form, batch.woodbury)
        root = batch.solved * np.sqrt(own)
        roots.append(np.hstack([root, batch.gap_root(own)]) if batch.gap_columns.size else root)
        projected.append(form.axes.T @ tall.inner(basis, roots[-1][: basis.shape[0]]))
        for prior, (columns, posterior) in zip(run.priors, form.posteriors, strict=True):
            count, u = float(own[columns].sum()), projected[-1][:, columns]
            spread, total = spread + count / 2 * posterior, total + count
            in_multiple += count / 2 * (len(u) / multiple - np.vdot(posterior, prior.precision))
            in_multiple -= 2 * np.vdot(u, prior.covariance @ u) / multiple**2
    apart = form.restricted @ np.hstack(projected)
    spread = spread + total / 2 * form.restricted + apart @ apart.T
    root = cholesky(spread, "The coefficients' covariance") if total else spread
    outer = roots if len(roots) == 1 else [np.hstack(roots)]
    large = tall.times(form.solved_basis, form.axes @ root)
    return *form.factor.gradient([*outer, large], total), float(in_multiple)
