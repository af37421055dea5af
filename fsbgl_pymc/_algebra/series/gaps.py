"""The law of the gaps given the values, whichever way their precision A is solved."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..._types import Bools, Floats, Ints
from ..system import CovarianceParameters, System
from ..woodbury import Woodbury
from .chain import Chain

_DENSE = 400
"""Up to so many places, one product with the whole of C^-1 is quicker than Woodbury's identity."""


class SpatialPrecision:
    """C^-1 at a system's locations, in the units of the fields."""

    def __init__(self, system: System, terms: CovarianceParameters, woodbury: Woodbury) -> None:
        self.engine, self.terms, self._woodbury = system.engine, terms, woodbury
        self.size = len(system.used)

    @property
    def logdet(self) -> float:
        """That of C."""
        scale = self.terms.scale
        return self._woodbury.logdet + (0.0 if scale is None else 2 * float(np.log(scale).sum()))

    def __call__(self, x: Floats) -> Floats:
        flat = x.reshape(self.size, -1)
        solved = self._matrix @ flat if self.size <= _DENSE else self._solve(flat)
        return solved.reshape(x.shape)

    def columns(self, places: Ints) -> Floats:
        units = np.zeros((self.size, len(places)))
        units[places, np.arange(len(places))] = 1
        return self(units)

    @cached_property
    def _matrix(self) -> Floats:
        return self._solve(np.eye(self.size))

    def _solve(self, x: Floats) -> Floats:
        engine, scale = self.engine, self.terms.scale
        x = x if scale is None else x / scale[:, None]
        solved = engine.restore(self._woodbury.solve(engine.transform(x)))
        if scale is not None:
            solved /= scale[:, None]
        return solved


class Gaps(ABC):
    """`missing` is (places, times)."""

    def __init__(self, precision: SpatialPrecision, chain: Chain, missing: Bools) -> None:
        self.precision, self.chain, self.missing = precision, chain, missing

    def product(self, x: Floats) -> Floats:
        """(T^-1 (x) C^-1) x, at the gaps, and 0 elsewhere."""
        out = self.precision(self.chain.solve(x))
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
        pull = -self.chain.solve(guess)
        if noise is not None:
            pull = pull + self.chain.gather(noise)
        return guess + self.solve(self.precision(pull) * self.missing[:, None], error)
