"""Checks on what goes into a basis and what comes out."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._aliases import Matrix
from .._types import Floats


def check_count(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"`{name}` must be at least 1, not {value}.")


def as_points(points: ArrayLike, sphere: bool = False) -> Floats:
    """The points as a finite, C-ordered (n, 2) array."""
    array = np.ascontiguousarray(points, dtype=float)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ValueError(
            f"A basis takes an (n, 2) array of (lon, lat) or (x, y), not shape {array.shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError("Some points have NaN or infinite coordinates. Leave them out.")
    if sphere and (np.abs(array[:, 1]) > 90).any():
        raise ValueError(
            "Some latitudes lie outside -90 to 90. Give points as (lon, lat), in degrees."
        )
    return array


def as_matrix(values: ArrayLike | Matrix, n: int, size: int | None = None) -> Matrix:
    """What a basis returned for n points, as a finite (n, size) matrix, C-ordered or CSR."""
    if np.iscomplexobj(values):
        raise TypeError(
            "The basis returned complex values. Give real and imaginary parts their own columns."
        )
    is_sparse = sparse.issparse(values)
    try:
        matrix: Matrix = (
            sparse.csr_array(values, dtype=float)
            if is_sparse
            else np.asarray(values, dtype=float, order="C")
        )
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"A basis must return an (n, J) matrix of numbers, not this {type(values).__name__}."
        ) from error
    if matrix.ndim != 2 or matrix.shape[0] != n or matrix.shape[1] == 0:
        raise ValueError(
            f"The basis returned shape {matrix.shape} for {n} points. It must return ({n}, J): "
            "one row per point and one column per function."
        )
    if size is not None and matrix.shape[1] != size:
        raise ValueError(
            f"The basis returned {matrix.shape[1]} functions here but {size} at the training "
            "locations. Its functions must not depend on the points it is given."
        )
    if not np.isfinite(matrix.data if is_sparse else matrix).all():
        raise ValueError(
            "The basis returned NaN or infinite values. It must be finite at every location "
            "that is fitted or predicted."
        )
    return matrix


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def agree(values: Floats, reference: Floats) -> bool:
    """Whether two evaluations of a basis are the same, to single precision in each function."""
    if values.shape != reference.shape:
        return False
    largest = np.abs(reference).max(axis=0)
    return bool((np.abs(values - reference) <= 1e-5 * largest + 1e-12 * largest.max()).all())
