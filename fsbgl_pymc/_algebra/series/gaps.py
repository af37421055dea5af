"""The law of the gaps given the values, whichever way their precision A is solved."""

from abc import ABC, abstractmethod

from ..._types import Bools, Floats
from .joint import SeriesPrecision


class Gaps(ABC):
    """`missing` is (nodes, times)."""

    def __init__(self, joint: SeriesPrecision, missing: Bools) -> None:
        self.joint, self.missing = joint, missing

    def product(self, x: Floats) -> Floats:
        """The precision of all the values times x, at the gaps, and 0 elsewhere."""
        out = self.joint(x)
        out *= self.missing[:, None]
        return out

    @abstractmethod
    def solve(self, b: Floats, error: float) -> Floats:
        """A^-1 b, for b that is 0 outside the gaps, to within about `error` sds at each."""

    def complete(self, guess: Floats, error: float, noise: Floats | None = None) -> Floats:
        """The values of `guess`, with their conditional mean in the gaps.

        With `noise`, which holds independent fields of covariance C, they are a draw instead:
        it gives a force whose covariance is A, and A^-1 times that has the covariance A^-1.
        """
        if not self.missing.any():
            return guess
        return guess - self.solve(self.joint(guess, noise) * self.missing[:, None], error)
