"""The covariance C = H S H' + D through Woodbury's identity, written once for every engine.

H is the (n, r) basis, and S = T Q^-1 T' the covariance of its coefficients, where the full
basis matrix is H T. With M = (S^-1 + H' D^-1 H)^-1 and V = D^-1 H M^(1/2),

    C^-1 = D^-1 - V V'   and   log det C = log det D + log det (S M^-1).

Arrays are in the engine's coordinates, where H, and so V, may stop short of the last row.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._aliases import Matrix
from .._bases import Basis
from .._small_scale import Factor
from .._types import Floats, NotPositiveDefinite
from . import tall


def cholesky(matrix: Floats, what: str) -> Floats:
    """The lower factor, or NotPositiveDefinite."""
    lower, info = scipy.linalg.lapack.dpotrf(matrix, lower=True) if matrix.size else (matrix, 0)
    if info or not np.isfinite(lower).all():
        raise NotPositiveDefinite(f"{what} is not positive definite.")
    return lower


def whiten(lower: Floats, x: Floats) -> Floats:
    """L^-1 x."""
    return scipy.linalg.solve_triangular(lower, x, lower=True, check_finite=False)


@dataclass(frozen=True, eq=False)
class CoefficientPrior:
    """S = root root', from a precision Q that is a scalar, a diagonal or a full matrix."""

    root: Floats
    half: Floats
    """The Cholesky factor of Q: a matrix, or its diagonal."""
    whitened: Floats
    """half^-1 T', of shape (J, r)."""

    @classmethod
    def of(cls, precision: Floats, mixing: Floats | None, rank: int) -> "CoefficientPrior":
        transposed = np.eye(rank) if mixing is None else mixing.T
        if precision.ndim == 2:
            half = cholesky((precision + precision.T) / 2, "The precision Q")
            whitened = whiten(half, transposed)
        elif np.all((precision > 0) & (precision < np.inf)):
            half = np.sqrt(precision)
            whitened = transposed / half[..., None]
        else:
            raise NotPositiveDefinite("The precision Q is not positive definite.")
        root = whitened.T if mixing is None else np.linalg.qr(whitened, mode="r").T
        return cls(root, half, whitened)

    def pull_back(self, gradient: Floats) -> Floats:
        """From a symmetric gradient in S to that in the precision, in its own shape."""
        if self.half.ndim == 2:
            x = scipy.linalg.solve_triangular(self.half, self.whitened, lower=True, trans="T")
            return -x @ gradient @ x.T
        x = self.whitened / self.half[..., None]
        diagonal = -np.einsum("jr,jr->j", x @ gradient, x)
        return diagonal if self.half.ndim else np.asarray(diagonal.sum())


def coefficient_root(basis: Basis, precision: Floats) -> Floats:
    """R, with R R' the covariance of the coefficients of the reduced basis."""
    return CoefficientPrior.of(precision, basis.mixing, basis.size).root


@dataclass(frozen=True, eq=False)
class Woodbury:
    factor: Factor
    basis: Matrix
    """H, dense or sparse."""
    prior: CoefficientPrior
    gram: Floats
    """H' D^-1 H."""
    posterior_root: Floats
    """M^(1/2)."""
    update: Floats
    """V."""
    logdet: float

    @classmethod
    def of(cls, factor: Factor, basis: Matrix, prior: CoefficientPrior) -> "Woodbury":
        solved = factor.solve(basis if isinstance(basis, np.ndarray) else basis.toarray())
        gram = tall.inner(basis, solved)
        inner = prior.root.T @ gram @ prior.root + np.eye(len(gram))
        lower = cholesky(inner, "The covariance matrix")
        root = whiten(lower, prior.root.T).T
        logdet = factor.logdet + 2 * float(np.log(lower.diagonal()).sum())
        return cls(factor, basis, prior, gram, root, tall.times(solved, root), logdet)

    def solve(self, x: Floats) -> Floats:
        """C^-1 x."""
        solved, rows = np.ascontiguousarray(self.factor.solve(x)), len(self.update)
        if self.update.size:
            tall.subtract(solved[:rows], self.update, tall.inner(self.update, x[:rows]))
        return solved

    def project(self, x: Floats) -> Floats:
        """H' x."""
        return tall.inner(self.basis, x[: len(self.update)])

    def coefficients(self, solved: Floats) -> Floats:
        """S H' x, which for x = C^-1 y is the mean of the coefficients given y."""
        return self.prior.root @ (self.prior.root.T @ self.project(solved))
