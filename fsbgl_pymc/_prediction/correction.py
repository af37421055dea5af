"""A correction to kriged means, which `calibration` learns from fine training fields."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._types import Floats, Ints


class Adjustment(Protocol):
    def apply(self, given: Floats, kriged: Floats) -> None:
        """Change the (N, m) kriged residuals in place, given the (N, n) ones at the sites."""


@dataclass(frozen=True, eq=False)
class Correction:
    """What to add to the kriged mean at the targets `index`: a weighted sum of `features`."""

    index: Ints
    near: Ints
    """The nearest given places to each."""
    ratio: Floats
    """The target's scale over each of theirs."""
    weights: Floats

    def features(self, given: Floats, kriged: Floats, rows: slice) -> Floats:
        """(m, p, N): how far each near value lies from the kriged one, and then that itself.

        `given` is (n, N), and `kriged` (m, N) for the targets `rows`.
        """
        out = np.empty((len(kriged), self.near.shape[1] + 1, kriged.shape[1]))
        near, out[:, -1] = out[:, :-1], kriged
        np.multiply(given[self.near[rows]], self.ratio[rows, :, None], out=near)
        near -= kriged[:, None]
        near[np.isnan(near)] = 0
        return out

    def apply(self, given: Floats, kriged: Floats) -> None:
        step, by_site = max(1, 2**14 // len(given)), np.ascontiguousarray(given.T)
        for rows in (slice(start, start + step) for start in range(0, len(self.index), step)):
            features = self.features(by_site, kriged[:, self.index[rows]].T, rows)
            kriged[:, self.index[rows]] += np.einsum("mpk,mp->km", features, self.weights[rows])
