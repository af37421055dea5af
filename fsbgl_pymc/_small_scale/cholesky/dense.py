"""The two simplest solvers: a full matrix, which is the reference, and a diagonal one."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._types import Floats, Ints, NotPositiveDefinite
from . import blas


class DenseSolver:
    def __init__(self, indptr: Ints, indices: Ints) -> None:
        self.n = len(indptr) - 1
        self.rows, self.columns = indices, np.repeat(np.arange(self.n), np.diff(indptr))
        self.flops, self.size = self.n**3 / 3, self.n**2

    def factor(self, entries: Floats) -> "DenseCholesky":
        lower = np.zeros((self.n, self.n), order="F")
        lower[self.rows, self.columns] = entries
        blas.potrf(lower)
        return DenseCholesky(self, lower, 2 * float(np.log(lower.diagonal()).sum()))


@dataclass(frozen=True, eq=False)
class DenseCholesky:
    solver: DenseSolver
    lower: Floats
    logdet: float

    def solve(self, x: Floats) -> Floats:
        solved = scipy.linalg.cho_solve((self.lower, True), x, check_finite=False)
        return np.ascontiguousarray(solved)

    def root(self, z: Floats) -> Floats:
        return self.lower @ z

    def inverse(self) -> Floats:
        inverse = self.lower.copy(order="F")
        blas.potri(inverse)
        return inverse[self.solver.rows, self.solver.columns]


class DiagonalSolver:
    def __init__(self, indptr: Ints, indices: Ints) -> None:
        self.size = len(indices)
        self.flops = float(self.size)

    def factor(self, entries: Floats) -> "DiagonalCholesky":
        if not np.all(entries > 0):
            raise NotPositiveDefinite("With no small-scale covariance the nugget must be positive.")
        return DiagonalCholesky(entries, float(np.log(entries).sum()))


@dataclass(frozen=True, eq=False)
class DiagonalCholesky:
    diagonal: Floats
    logdet: float

    def solve(self, x: Floats) -> Floats:
        return x / self.diagonal[:, None]

    def root(self, z: Floats) -> Floats:
        return z * np.sqrt(self.diagonal)[:, None]

    def inverse(self) -> Floats:
        return 1 / self.diagonal
