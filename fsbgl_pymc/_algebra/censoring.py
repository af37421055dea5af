"""Draws of Gaussian fields of which some values are known, some only bounded, and some missing.

The unknown values follow Langevin dynamics under the force -C^-1 x, and bounce off their bounds.
That needs only products with the precision, which every engine gives for all replicates at once.
It crosses a slow, broad mode in the square root of the sweeps that a Gibbs sampler would take.
The BAOAB splitting has no error for a Gaussian, and one of second order in the step at a bound.
"""

import math
from typing import Protocol

import numpy as np

from .._jit import jit
from .._types import Bools, Floats, Ints

_STEP = 0.35
"""In radians of the fastest oscillation. The dynamics are stable up to 2, but bounces bias them:
against a Gibbs sampler, by up to 0.03 of a field's sd at 0.55, and by a third of that at 0.3."""
_FRICTION = 0.15
"""In a time unit in which a single value, with the others held, turns through one radian."""
_GRID = 2.0**-16
"""Each step is rounded to this share of an sd. Bounces would magnify a difference in the last bit,
such as BLAS makes between a few fields and many, until a draw depended on how they were chunked."""


class FieldPrecision(Protocol):
    """That of each of N fields, with some `gaps` integrated out. All its arrays are (N, n)."""

    gaps: Bools
    diagonal: Floats

    def __call__(self, x: Floats) -> Floats: ...


class CensoredChain:
    """One chain for each of N fields of mean 0.

    `values` is NaN where one is missing. Where `sides` is -1 the field is at most that value, and
    where it is 1 at least. Gaps that `precision` has integrated out take no part, and a field's
    noise comes from its own one of the `seeds`. So no field depends on the others.
    """

    def __init__(
        self, precision: FieldPrecision, values: Floats, sides: Ints, seeds: Ints, start: Floats
    ) -> None:
        values = np.where(precision.gaps, 0.0, values)
        self._precision, self._seeds, self._count = precision, seeds.astype(np.uint64), 0
        self._bounds, self._sides = np.ascontiguousarray(values), np.ascontiguousarray(sides)
        self._sd = precision.diagonal**-0.5
        free = np.isnan(values) | (sides != 0)
        self._step = _STEP / self._fastest_frequency(self._sd * free)
        self._position = np.ascontiguousarray(np.where(free, start, values))
        self._velocity = np.zeros(values.shape)

    def _fastest_frequency(self, sd: Floats) -> Floats:
        """The root of the largest eigenvalue of each field's precision, scaled by these sds."""
        start = np.random.default_rng(0).standard_normal(len(sd[0]))
        x = start[np.cumsum(sd > 0, axis=1) - 1] * (sd > 0)
        for _ in range(12):  # the power method
            x = self._precision(x / (np.linalg.norm(x, axis=1)[:, None] + 1e-300) * sd) * sd
        return np.sqrt(np.linalg.norm(x, axis=1).clip(min=1))

    def squares(self) -> Floats:
        """x' C^-1 x, for each field as it stands."""
        return np.einsum("kn,kn->k", self._position, self._precision(self._position))

    def advance(self, steps: int, factors: Floats | float = 1.0) -> Floats:
        """The (N, n) fields after so many more steps, under these factors on their covariances."""
        spreads = np.sqrt(factors) * np.ones(len(self._seeds))
        state = self._position, self._velocity, self._bounds, self._sides, self._sd, self._seeds
        for _ in range(steps):
            self._count += 1
            _move(*state, self._precision(self._position), spreads, self._step, self._count)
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
    spreads: Floats,
    steps: Floats,
    count: int,
) -> None:
    """A kick, half a drift, friction and noise, and the other half. Velocities are in sds."""
    for row in range(len(position)):
        kept, spread = math.exp(-_FRICTION * steps[row]), spreads[row]
        fresh, stream = math.sqrt(1 - kept * kept), _mix(_mix(seeds[row]) + np.uint64(count))
        for i in range(position.shape[1]):
            side, bound = sides[row, i], bounds[row, i]
            stream += np.uint64(sd[row, i] > 0)
            if side == 0 and not math.isnan(bound):
                continue
            x, half = position[row, i], steps[row] * spread * sd[row, i] / 2
            v = velocity[row, i] - 2 * half * gradient[row, i] / spread**2
            x, v = _drift(x, v, half, bound, side)
            v = kept * v + fresh * _noise(stream)
            x, v = _drift(x, v, half, bound, side)
            origin, grid = bound if side else 0.0, _GRID * sd[row, i]
            position[row, i] = origin + grid * np.rint((x - origin) / grid)
            velocity[row, i] = _GRID * np.rint(v / _GRID)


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
