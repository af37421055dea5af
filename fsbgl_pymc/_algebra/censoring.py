"""Draws of Gaussian fields of which some values are known, some only bounded, and some missing.

The unknown values follow Langevin dynamics under the force -C^-1 x, and bounce off their bounds.
That needs only products with the precision, which every engine gives for all replicates at once.
It crosses a slow, broad mode in the square root of the sweeps that a Gibbs sampler would take.
The BAOAB splitting has no error for a Gaussian, and one of second order in the step at a bound.
"""

import math

import numpy as np

from .._jit import jit
from .._types import Floats, Ints
from .system import CovarianceParameters, System

_DENSE_PLACES = 1000
_STEP = 0.55
"""In radians of the fastest oscillation. The dynamics are stable up to 2."""
_FRICTION = 0.15
"""In a time unit in which a single value, with the others held, turns through one radian."""


class Precision:
    """C^-1 / inflation, among all the locations of a system."""

    def __init__(self, system: System, terms: CovarianceParameters, inflation: float = 1.0) -> None:
        self._engine, self._woodbury = system.engine, system.woodbury(terms)
        size = len(system.used)
        self._sd = np.sqrt(inflation) * (np.ones(size) if terms.scale is None else terms.scale)
        self._dense = self._solve(np.eye(size)) if size <= _DENSE_PLACES else None

    def _solve(self, x: Floats) -> Floats:
        columns = self._engine.transform(np.ascontiguousarray((x / self._sd).T))
        solved = self._engine.restore(self._woodbury.solve(columns))
        return np.ascontiguousarray(solved.T) / self._sd

    def __call__(self, x: Floats) -> Floats:
        """The product with each row of x, (N, n)."""
        return self._solve(x) if self._dense is None else x @ self._dense

    def diagonal(self) -> Floats:
        if self._dense is not None:
            return self._dense.diagonal()
        update = self._engine.restore(self._woodbury.update)
        return (self._woodbury.factor.inverse_diagonal() - (update**2).sum(axis=1)) / self._sd**2


class CensoredChain:
    """One chain for each of N fields of mean 0.

    `values` is NaN where one is missing. Where `sides` is -1 the field is at most that value, and
    where it is 1 at least. Each field's noise comes from its own one of the `seeds`.
    """

    def __init__(
        self, precision: Precision, values: Floats, sides: Ints, seeds: Ints, start: Floats
    ) -> None:
        self._precision, self._seeds, self._count = precision, seeds.astype(np.uint64), 0
        self._bounds, self._sides = np.ascontiguousarray(values), np.ascontiguousarray(sides)
        self._sd = precision.diagonal() ** -0.5
        self._step = _STEP / self._fastest_frequency()
        self._position = np.ascontiguousarray(
            np.where(np.isnan(values) | (sides != 0), start, values)
        )
        self._velocity = np.zeros(values.shape)

    def _fastest_frequency(self) -> float:
        """The root of the largest eigenvalue of the precision with a unit diagonal."""
        x, size = np.random.default_rng(0).standard_normal((1, len(self._sd))), 1.0
        for _ in range(12):
            x = self._precision(x / np.linalg.norm(x) * self._sd) * self._sd
            size = float(np.linalg.norm(x))
        return math.sqrt(size)

    def advance(self, steps: int) -> Floats:
        """The (N, n) fields after so many more steps."""
        state = self._position, self._velocity, self._bounds, self._sides, self._sd, self._seeds
        for _ in range(steps):
            self._count += 1
            _move(*state, self._precision(self._position), self._step, self._count)
        return self._position.copy()


@jit(fastmath={"contract"})
def _move(
    position: Floats,
    velocity: Floats,
    bounds: Floats,
    sides: Ints,
    sd: Floats,
    seeds: Ints,
    gradient: Floats,
    step: float,
    count: int,
) -> None:
    """A kick, half a drift, friction and noise, and the other half. Velocities are in sds."""
    kept = math.exp(-_FRICTION * step)
    fresh = math.sqrt(1 - kept * kept)
    for row in range(len(position)):
        stream = _mix(_mix(seeds[row]) + np.uint64(count))
        for i in range(position.shape[1]):
            side, bound = sides[row, i], bounds[row, i]
            if side == 0 and not math.isnan(bound):
                continue
            x, half = position[row, i], step * sd[i] / 2
            v = velocity[row, i] - 2 * half * gradient[row, i]
            x, v = _drift(x, v, half, bound, side)
            v = kept * v + fresh * _noise(stream + np.uint64(i))
            position[row, i], velocity[row, i] = _drift(x, v, half, bound, side)


@jit(forceinline=True)
def _drift(x: float, v: float, time: float, bound: float, side: int) -> tuple[float, float]:
    x += time * v
    return (2 * bound - x, -v) if side * (x - bound) < 0 else (x, v)


@jit(forceinline=True)
def _mix(bits: np.uint64) -> np.uint64:
    """SplitMix64's hash."""
    bits = (bits + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@jit(forceinline=True)
def _noise(counter: np.uint64) -> float:
    """The sum of four uniforms, with variance 1. A velocity averages dozens, and so is Gaussian."""
    bits, mask, total = _mix(counter), np.uint64(0xFFFF), np.uint64(0)
    for shift in (0, 16, 32, 48):
        total += (bits >> np.uint64(shift)) & mask
    return (np.int64(total) - 2 * 0xFFFF) * (math.sqrt(3) / 0x10000)
