"""What a sparse Cholesky solver must offer to become an engine.

A pattern is the lower triangle of a symmetric matrix in compressed columns: `indptr` is int64,
`indices` is int32, and rows ascend within a column, so that the diagonal comes first. "Entries"
are one number for each element of `indices`.
"""

from typing import Protocol

from ..._types import Floats, Ints


class Cholesky(Protocol):
    """The factor of one matrix A. It never changes, so threads may share it."""

    @property
    def logdet(self) -> float: ...

    def solve(self, x: Floats) -> Floats:
        """A^-1 x, as a new C-ordered array, for x of shape (n, k)."""

    def root(self, z: Floats) -> Floats:
        """R z, for some R with R R' = A and z of shape (n, k)."""

    def inverse(self) -> Floats:
        """The entries of A^-1 on the pattern (the selected inverse), as a new array."""


class Solver(Protocol):
    """The symbolic analysis of one pattern, shared by every matrix that has it."""

    flops: float
    """Floating-point operations in one factorisation."""
    size: int
    """Numbers stored in one factor."""

    def __init__(self, indptr: Ints, indices: Ints) -> None: ...

    def factor(self, entries: Floats) -> Cholesky:
        """Factor a matrix, or raise NotPositiveDefinite. Threads may call this at once."""
