"""The law of the gaps given the values, whichever way their precision A is solved."""

from abc import ABC, abstractmethod

from ..._types import Bools, Floats
from ..precision import Precision
from .correlation import TimeCorrelation


class Gaps(ABC):
    """`missing` is (places, times)."""

    def __init__(self, precision: Precision, correlation: TimeCorrelation, missing: Bools) -> None:
        self.precision, self.correlation, self.missing = precision, correlation, missing

    def product(self, x: Floats) -> Floats:
        """(T^-1 (x) C^-1) x, at the gaps, and 0 elsewhere."""
        out = self.precision(self.correlation.solve(x))
        out *= self.missing[:, None]
        return out

    @abstractmethod
    def solve(self, b: Floats, error: float) -> Floats:
        """A^-1 b, for b that is 0 outside the gaps, to within about `error` sds at each."""

    def complete(self, guess: Floats, error: float, noise: Floats | None = None) -> Floats:
        """The values of `guess`, with their conditional mean in the gaps.

        With `noise`, which holds independent fields of covariance C, they are a draw instead:
        A^-1 (W' (x) C^-1) noise has the covariance A^-1.
        """
        if not self.missing.any():
            return guess
        pull = -self.correlation.solve(guess)
        if noise is not None:
            pull = pull + self.correlation.gather(noise)
        return guess + self.solve(self.precision(pull) * self.missing[:, None], error)
