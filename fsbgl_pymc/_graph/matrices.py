"""Checks and inverses of the small symmetric matrices that this subpackage works with."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from .._types import Bools, Floats, NotPositiveDefinite


def symmetric(matrix: ArrayLike, name: str, size: int) -> Floats:
    """An exactly symmetric copy of an argument, or an error that names it."""
    array = np.asarray(matrix, dtype=float)
    if array.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, not {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or infinity.")
    if np.abs(array - array.T).max() > 1e-8 * np.abs(array).max():
        raise ValueError(f"{name} must be symmetric. Average it with its transpose.")
    return np.ascontiguousarray((array + array.T) / 2)


def as_precision(value: ArrayLike, name: str, size: int) -> Floats:
    """A positive definite matrix from itself, or from alpha in alpha I."""
    array = np.asarray(value, dtype=float)
    matrix = symmetric(np.diag(np.full(size, array)) if array.ndim == 0 else array, name, size)
    if lapack.dpotrf(matrix)[1]:
        raise ValueError(f"{name} must be a positive number or a positive definite matrix.")
    return matrix


def as_penalty(value: ArrayLike, size: int) -> Floats:
    """A penalty matrix from itself, or from the lambda that lies off its diagonal."""
    array = np.asarray(value, dtype=float)
    if not (np.isfinite(array) & (array >= 0)).all():
        raise ValueError("penalty must be finite and not negative. A large one removes every edge.")
    return symmetric(array * (1 - np.eye(size)) if array.ndim == 0 else array, "penalty", size)


def cholesky(matrix: Floats) -> Floats:
    """The lower Cholesky factor."""
    lower, info = lapack.dpotrf(matrix.T, lower=True)
    if info or not np.isfinite(lower.diagonal()).all():
        raise NotPositiveDefinite("The matrix is not positive definite.")
    return lower


def isolated(precision: Floats) -> Bools:
    """Which nodes of the graph have no edge."""
    return np.count_nonzero(precision, axis=1) <= 1


def count_edges(precision: Floats) -> int:
    """The number of non-zero entries above the diagonal."""
    return int(np.count_nonzero(precision) - len(precision)) // 2


def invert(precision: Floats) -> Floats:
    """The inverse of a positive definite matrix."""
    return invert_with_logdet(precision)[0]


def invert_with_logdet(precision: Floats) -> tuple[Floats, float]:
    """Q^-1 and log det Q. Isolated nodes cost nothing."""
    if not (precision.diagonal() > 0).all():
        raise NotPositiveDefinite("The matrix is not positive definite.")
    inverse, logs = np.diag(1 / precision.diagonal()), np.log(precision.diagonal())
    linked = np.flatnonzero(~isolated(precision))
    if linked.size:
        block = np.s_[:, :] if linked.size == len(precision) else np.ix_(linked, linked)
        lower = cholesky(precision[block])
        logs[linked] = 2 * np.log(lower.diagonal())
        lower = lapack.dpotri(lower, lower=True, overwrite_c=True)[0]
        full = lower + lower.T
        np.fill_diagonal(full, lower.diagonal())
        inverse[block] = full
    return inverse, float(logs.sum())
