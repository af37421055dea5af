"""A cycle in the variance: every place's sd has one factor that follows the season."""

from dataclasses import dataclass

import numpy as np

from .._folds import blocks, clearly_better
from .._types import Floats, Ints

_BLOCKS, _FEWEST_FIELDS, _STEPS = 10, 30, 20
_GROSS = 10.0
"""A field counts for at most so many times the median one, so that one fault makes no season."""


@dataclass(frozen=True, eq=False)
class SpreadCycle:
    """log sd = dates @ coefficients, held within the range that it has in training."""

    coefficients: Floats
    low: float
    high: float

    def __call__(self, dates: Floats) -> Floats:
        """(N, 1), from a `Seasonal`'s centred functions of the date."""
        return np.exp((dates @ self.coefficients).clip(self.low, self.high))[:, None]

    def describe(self) -> str:
        low, high = np.exp([self.low, self.high])
        return f"the sd follows that cycle, from {low:.2f} to {high:.2f} times the usual"


def estimate_spread(squares: Floats, dates: Floats, harmonics: int) -> SpreadCycle | None:
    """From each field's mean square, by a gamma regression with a log link.

    Each further harmonic has to gain on held-out blocks, and all of them together by a standard
    error. `dates` has the cosines first, and then the sines.
    """
    usable = np.flatnonzero(np.isfinite(squares))
    if len(usable) < _FEWEST_FIELDS or not np.median(squares[usable]) > 0:
        return None
    squares = squares[usable] / np.median(squares[usable])
    squares, design = (
        squares.clip(max=_GROSS),
        np.column_stack([np.ones(len(usable)), dates[usable]]),
    )

    def columns(count: int) -> Ints:
        return np.append(0, 1 + np.add.outer([0, harmonics], np.arange(count)))

    def held_out_losses(count: int) -> Floats:
        own, losses = design[:, columns(count)], []
        for block in blocks(len(own), _BLOCKS):
            rest = np.delete(own, block, axis=0)
            coefficients = _gamma_regression(rest, np.delete(squares, block))
            known = rest @ coefficients
            logs = (own[block] @ coefficients).clip(known.min(), known.max())
            losses.append(np.sum(logs + squares[block] * np.exp(-logs)))
        return np.array(losses)

    losses = [held_out_losses(count) for count in range(harmonics + 1)]
    best = int(np.argmin(np.sum(losses, axis=1)))
    if not clearly_better(losses[0] - losses[best], errors=1.0):
        return None
    coefficients = np.zeros(design.shape[1])
    coefficients[columns(best)] = _gamma_regression(design[:, columns(best)], squares) / 2
    logs = dates @ coefficients[1:]
    return SpreadCycle(coefficients[1:], float(logs.min()), float(logs.max()))


def _gamma_regression(design: Floats, values: Floats) -> Floats:
    """By Fisher scoring, whose weights are all 1 under a log link. Long steps are shortened."""
    inverse, coefficients = np.linalg.pinv(design, rcond=1e-3), np.zeros(design.shape[1])
    for _ in range(_STEPS):
        step = inverse @ (values * np.exp(-design @ coefficients) - 1)
        coefficients += step / max(1.0, np.abs(design @ step).max())
    return coefficients
