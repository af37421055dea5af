"""Where a kriged mean errs more than its stationary model says, as in mountains, and where less.

The local factor on the error variance is an average of the nearest squared standardised
leave-one-out residuals of the mean field, shrunk towards 1. Held-out places choose how many
residuals and how much shrinkage, or no factor at all.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from .._data import Places
from .._folds import clearly_better
from .._geometry import Geometry
from .._maps.surface import PooledSurface
from .._model import Conditional, JointLaw, Model, Observations
from .._types import Floats

_FEWEST_PLACES = 30
_FOLDS, _LARGEST_FOLD = 10, 200
_NEIGHBOURS = (12, 24, 48, 96)
_SHRINKAGES = (0.01, 0.1, 0.3, 0.6)


@dataclass(frozen=True)
class Smoothing:
    neighbours: int
    shrinkage: float
    """The weight of the stationary model, and so the least that a factor can be."""

    def factor(self, local_square: Floats) -> Floats:
        return self.shrinkage + (1 - self.shrinkage) * local_square


@dataclass(frozen=True, eq=False)
class Residuals:
    """The leave-one-out residuals of one field, at the places where it has them."""

    geometry: Geometry
    points: Floats
    squares: Floats
    """Each squared error over its predicted variance."""
    variances: Floats

    @classmethod
    def of(cls, model: Model, places: Places, fields: Floats) -> list["Residuals"]:
        """For each of (N, n) fields."""
        errors, sds = _leave_one_out(model, places, fields)
        geometry, points = places.geometry, places.points
        return [
            cls(geometry, points[kept], (error / sd)[kept] ** 2, sd[kept] ** 2)
            for error, sd, kept in zip(errors, sds, np.isfinite(errors), strict=True)
        ]

    def average(self, values: Floats, points: Floats, neighbours: int) -> Floats:
        return PooledSurface(self.geometry, self.points, values, count=neighbours)(points)

    def sd_factor(self, smoothing: Smoothing, points: Floats, variance: Floats) -> Floats:
        """The factor on the error at points where the model gives it this variance.

        Residuals speak only of errors across their own spacing. Whatever variance a point has
        beyond theirs, as it does far from the data, is left as it is.
        """
        square, usual = (
            self.average(values, points, smoothing.neighbours)
            for values in (self.squares, self.variances)
        )
        share = usual / np.maximum(variance, usual)
        return np.sqrt(1 + share * (smoothing.factor(square) - 1))


def _leave_one_out(model: Model, places: Places, fields: Floats) -> tuple[Floats, Floats]:
    law = JointLaw.of([model], places, places)
    return Conditional.of(law, Observations(fields)).leave_one_out()


def choose_smoothing(model: Model, places: Places, field: Floats) -> Smoothing | None:
    """That with the best log score at held-out places; None unless it gains two standard errors.

    A value leaves its mark on its neighbours' residuals, which would flatter a narrow average. So
    the residuals are found afresh without each fold of places.
    """
    errors, sds = _leave_one_out(model, places, field[None])
    squares = (errors[0] / sds[0]) ** 2
    order = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(squares)))
    if len(order) < _FEWEST_PLACES:
        return None
    held = order[: _FOLDS * _LARGEST_FOLD]
    folds, without = np.array_split(held, _FOLDS), np.tile(field, (_FOLDS, 1))
    for row, fold in zip(without, folds, strict=True):
        row[fold] = np.nan
    trials = list(zip(Residuals.of(model, places, without), folds, strict=True))

    def local_squares(neighbours: int) -> Floats:
        points = places.points
        return np.hstack(
            [rest.average(rest.squares, points[at], neighbours) for rest, at in trials]
        )

    def gains(smoothing: Smoothing) -> Floats:
        factor = smoothing.factor(local[smoothing.neighbours])
        return squares[held] * (1 - 1 / factor) - np.log(factor)

    local = {neighbours: local_squares(neighbours) for neighbours in _NEIGHBOURS}
    candidates = [Smoothing(*pair) for pair in product(_NEIGHBOURS, _SHRINKAGES)]
    best = max(candidates, key=lambda smoothing: gains(smoothing).mean())
    return best if clearly_better(gains(best)) else None
