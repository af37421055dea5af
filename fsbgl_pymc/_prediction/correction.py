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
        """(m, N, p): how far each near value lies from the kriged one, and then that itself."""
        kriged = kriged.T[..., None]
        near = given[:, self.near[rows]].transpose(1, 0, 2) * self.ratio[rows, None]
        return np.concatenate([np.nan_to_num(near - kriged), kriged], axis=2)

    def apply(self, given: Floats, kriged: Floats) -> None:
        step = max(1, 2**18 // len(given))
        for rows in (slice(start, start + step) for start in range(0, len(self.index), step)):
            features = self.features(given, kriged[:, self.index[rows]], rows)
            kriged[:, self.index[rows]] += np.einsum("mkp,mp->km", features, self.weights[rows])
