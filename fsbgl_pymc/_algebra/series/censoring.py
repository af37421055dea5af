"""Censored values of a series, drawn given the fields before and after: one chain for it all."""

import numpy as np

from ..._types import Floats, Ints
from ..censoring import CensoredChain
from .joint import SeriesPrecision


class _Flattened:
    """The precision of a series, as that of one long field with no gaps integrated out."""

    def __init__(self, joint: SeriesPrecision) -> None:
        self._joint, self.diagonal = joint, joint.diagonal.reshape(1, -1)
        self.gaps = np.zeros(self.diagonal.shape, bool)

    def __call__(self, x: Floats) -> Floats:
        return self._joint(x.reshape(self._joint.size, 1, -1)).reshape(1, -1)


class SeriesChain:
    """As `CensoredChain`, for (nodes, times) arrays. It draws the gaps too."""

    def __init__(
        self, joint: SeriesPrecision, values: Floats, sides: Ints, seed: int, start: Floats
    ) -> None:
        self._shape, arrays = values.shape, (values.reshape(1, -1), sides.reshape(1, -1))
        self._chain = CensoredChain(
            _Flattened(joint), *arrays, np.array([seed]), start.reshape(1, -1)
        )

    def advance(self, steps: int, factor: float = 1.0) -> Floats:
        return self._chain.advance(steps, factor).reshape(self._shape)
