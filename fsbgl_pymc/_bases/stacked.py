"""The basis of several variables: each has coefficients of its own, on its own functions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import block_diag

from .._types import Ints
from .basis import Basis
from .cosine import Cosine
from .eofs import EOFs


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedBasis(Basis):
    """The functions of the first variable, then those of the second, and so on.

    It takes sites, whose last coordinate is the number of their variable. A function is 0 at the
    sites of other variables.
    """

    parts: tuple[Basis, ...]

    @classmethod
    def of_variables(cls, parts: Sequence[Basis]) -> "StackedBasis":
        words, mixing = list(dict.fromkeys(part.description for part in parts)), None
        if any(part.mixing is not None for part in parts):
            mixing = block_diag(*(np.eye(x.size) if x.mixing is None else x.mixing for x in parts))
        return cls(
            parts[0].function,
            sum(part.size for part in parts),
            f"{words[0]}, for each variable" if len(words) == 1 else "; ".join(words),
            level=np.concatenate([levels_of(part) for part in parts]),
            mixing=mixing,
            parts=tuple(parts),
        )

    @property
    def is_shared(self) -> bool:
        """Whether function j of one variable is function j of every other."""
        return all(_are_alike(part, self.parts[0]) for part in self.parts)

    def variables(self, reduced: bool) -> Ints:
        sizes = [len(x.mixing) if reduced and x.mixing is not None else x.size for x in self.parts]
        return np.repeat(np.arange(len(sizes)), sizes)

    def reduced(self, points: ArrayLike) -> sparse.csr_array:
        sites, ranks = np.asarray(points, float), np.bincount(self.variables(reduced=True))
        rows = [np.flatnonzero(sites[:, -1] == k) for k in range(len(self.parts))]
        blocks = [
            sparse.csr_array(part.reduced(sites[own, :-1]) if len(own) else (0, rank))
            for part, own, rank in zip(self.parts, rows, ranks, strict=True)
        ]
        return sparse.csr_array(sparse.block_diag(blocks, "csr"))[np.argsort(np.concatenate(rows))]


def _are_alike(a: Basis, b: Basis) -> bool:
    if a.size != b.size or isinstance(a.function, EOFs):
        return False
    if a.centres is not None and b.centres is not None:
        return np.array_equal(a.centres, b.centres, equal_nan=True)
    return a.function is b.function or (isinstance(a.function, Cosine) and a.function == b.function)


def levels_of(basis: Basis) -> Ints:
    """That of each function, numbered from 0."""
    if basis.level is None:
        return np.zeros(basis.size, np.int64)
    return np.unique(basis.level, return_inverse=True)[1]
