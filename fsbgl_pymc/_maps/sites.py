"""Where values are observed: at points, or as averages over cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._geometry import Geometry
from .._types import Bools, Floats


@dataclass(frozen=True, eq=False)
class Sites:
    """n points, or the centres of n cells whose values are A x, for x on a finer grid."""

    geometry: Geometry
    points: Floats
    averaging: sparse.csr_array | None = None
    """A, (n, m). A row sums to 1, or is empty."""
    empty: Bools | np.bool_ = np.False_
    """Which are known to have no data, and so need no place in a Markov field."""

    def __len__(self) -> int:
        return len(self.points)

    def observe(self, x: Floats) -> Floats:
        """A x, for (k, m) fields on the finer grid."""
        assert self.averaging is not None
        return x @ self.averaging.T
