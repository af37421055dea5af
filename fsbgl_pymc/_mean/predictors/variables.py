"""One predictor as training found it: its cells, their means and sds, and their range."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data import Places
from ..._data.naming import in_words
from ..._geometry import Geometry
from ..._types import Floats, Ints

_SAME_CELL = 0.01
"""A place this close to a cell, as a share of the spacing, is that cell."""
_FILLED_FROM = 4
_FAR_FIELD, _FAR_VALUE = 2.0, 2.0
"""Limits beyond the training range: on most of a field, in sds, and on one value, in ranges."""
_MANY_FIELDS, _MANY_OUTSIDE = 20, 1 / 3
_SKEWED = 1.0
"""An exponential law has a skewness of 2, daily rain one of 3 or more, and wind speed of 0.6."""
_NEAR_ZERO = 0.1
"""An amount's least value is under this share of its greatest, and a temperature's is not."""
_LEAST_SD = 0.5
"""For a skewed variable, as a share of all its cells' rms sd: a shower may fall on a desert."""


class Level(NamedTuple):
    """Where a variable lies along a further dimension of its array, such as pressure."""

    dim: Hashable
    position: int
    label: object
    """None if the dimension has no labels."""
    units: str | None = None

    def __str__(self) -> str:
        if self.label is None:
            return f"{self.dim} {self.position}"
        return f"{self.dim}={in_words(self.label)}"


@dataclass(frozen=True, eq=False)
class Variable:
    source: int
    """Which of the user's arrays it is, or is a level of."""
    levels: tuple[Level, ...]
    what: str
    """What a message calls it."""
    units: str | None
    geometry: Geometry
    points: Floats
    """All its places, in the coordinate system of the fine fields."""
    cells: Ints
    """The c of them that are used."""
    moments: Floats
    """(4, c): the mean, the sd, the least and the greatest of the `count` training values."""
    count: int
    skewed: bool = False
    """It is an amount, such as rain: it starts near 0, and has a long upper tail."""
    power: float = 1.0
    """The regression takes this power of its values, and `moments` are of that."""
    step: float | None = None
    """Its usual time step in days, if it has dates."""

    @classmethod
    def of(
        cls,
        source: int,
        levels: tuple[Level, ...],
        what: str,
        units: str | None,
        places: Places,
        values: Floats,
        step: float | None,
    ) -> "Variable":
        """From (N, n) values. Cells that never vary, or are mostly missing, are not used."""
        counts = (~np.isnan(values)).sum(axis=0)
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        cells = np.flatnonzero((high > low) & (2 * counts >= counts.max()))
        if not len(cells):
            raise ValueError(
                f"The values of {what} are missing, or the same in every replicate, so it can "
                "explain nothing. Leave it out."
            )
        kept, count = values[:, cells], int(counts.max())
        centred = kept - np.nanmean(kept, axis=0)
        skewness = np.nanmean(centred**2 * centred) / np.nanmean(centred**2) ** 1.5
        largest = max(high[cells].max(), 1e-300)
        # A model's rounding may leave amounts a little below 0.
        skewed = bool(skewness > _SKEWED and -0.01 < low[cells].min() / largest < _NEAR_ZERO)
        where = places.geometry, places.points, cells
        one = cls(source, levels, what, units, *where, np.empty(0), count, skewed, 1.0, step)
        return one.with_power(1.0, kept)

    def with_power(self, power: float, values: Floats) -> "Variable":
        """From its (N, c) training values."""
        x = replace(self, power=power).raised(values)
        sd = np.nanstd(x, axis=0)
        if self.skewed:
            sd = sd.clip(min=_LEAST_SD * np.sqrt(np.mean(sd**2)))
        moments = np.array([np.nanmean(x, axis=0), sd, np.fmin.reduce(x), np.fmax.reduce(x)])
        return replace(self, power=power, moments=moments)

    def raised(self, values: Floats) -> Floats:
        return values if self.power == 1 else values.clip(min=0) ** self.power

    def only(self, kept: Ints) -> "Variable":
        """With some of its cells."""
        return replace(self, cells=self.cells[kept], moments=self.moments[:, kept])

    def around(self, points: Floats, count: int) -> tuple["Variable", Ints, Ints]:
        """The cells near some points: this variable with those alone, and two tables.

        A point takes the neighbourhood of the cell nearest to it, so that many share one. The
        tables are each point's neighbourhood, (m,), and each neighbourhood's cells, (k, count).
        """
        own = self.points[self.cells]
        nearest = self.geometry.neighbours(own, points, 1)[1][:, 0]
        centres, neighbourhood = np.unique(nearest, return_inverse=True)
        near = self.geometry.neighbours(own, own[centres], count)[1]
        used, members = np.unique(near, return_inverse=True)
        return self.only(used), neighbourhood, members.reshape(near.shape)

    def cells_among(self, places: Places) -> Ints:
        """Each cell's row among new places. Some stations may be absent, and have -1."""
        if np.array_equal(places.points, self.points):
            return self.cells
        wanted = self.points[self.cells]
        spacing = self.geometry.neighbours(self.points, wanted, 3)[0][:, -1]
        distances, rows = (x[:, 0] for x in self.geometry.neighbours(places.points, wanted, 1))
        absent = distances > _SAME_CELL * spacing + 1e-9 * np.abs(wanted).max()
        if absent.mean() > (0.5 if places.index.ndim == 1 else 0):
            raise ValueError(
                f"The grid of {self.what} is not that of the training: it lacks {absent.sum():,} "
                f"of the {len(absent):,} places that the fit uses, such as "
                f"{wanted[absent][0].tolist()}. Regrid it to the training predictor's places, as "
                "with new.interp(lat=old.lat, lon=old.lon). For a climate model, use fit.adjust."
            )
        return np.where(absent, -1, rows)

    def standardise(self, values: Floats) -> Floats:
        """(N, c) values in sds about their means. A gap takes the average of the nearest values.

        A replicate with no value stays NaN.
        """
        scores = (self.raised(values) - self.moments[0]) / self.moments[1]
        gaps, points = np.isnan(scores), self.points[self.cells]
        alike: dict[bytes, list[int]] = {}
        for row in np.flatnonzero(gaps.any(axis=1) & ~gaps.all(axis=1)):
            alike.setdefault(gaps[row].tobytes(), []).append(int(row))
        for rows in alike.values():
            lost, seen = np.flatnonzero(gaps[rows[0]]), np.flatnonzero(~gaps[rows[0]])
            near = seen[self.geometry.neighbours(points[seen], points[lost], _FILLED_FROM)[1]]
            scores[np.ix_(rows, lost)] = scores[rows][:, near].mean(axis=2)
        return scores

    def gap_notes(self, values: Floats, outcome: str) -> list[str]:
        """What to say of the gaps in (N, c) values. `outcome` is that of an empty replicate."""
        gaps, notes = np.isnan(values), []
        if (empty := gaps.all(axis=1)).any():
            notes.append(
                f"There are no values of {self.what} in {empty.sum():,} of {len(empty):,} "
                f"replicates, {outcome}."
            )
        if count := np.count_nonzero(gaps[~empty]):
            notes.append(
                f"{count:,} of the {gaps[~empty].size:,} values of {self.what} are missing, and "
                "were filled from the nearest cells. `sd` is no wider there for it."
            )
        return notes

    def range_notes(self, values: Floats, adjusted: bool) -> list[str]:
        """What to say if new (N, c) values lie far outside those of the training."""
        values, (_, sd, low, high) = values[~np.isnan(values).all(axis=1)], self.moments
        if not len(values):
            return []
        values = self.raised(values)
        beyond = np.maximum(values - high, low - values)
        # A short training record leaves more room outside its range.
        far = np.nanmedian(beyond / sd, axis=1) > _FAR_FIELD + 20 / self.count
        far |= (beyond > (_FAR_VALUE + 20 / self.count) * (high - low)).any(axis=1)
        outside = np.count_nonzero(beyond > 0) / np.count_nonzero(~np.isnan(values))
        if far.any():
            finding = (
                f"in {far.sum():,} of {len(far):,} replicates, by up to "
                f"{np.nanmax(beyond / sd):.3g} sds"
            )
        elif len(values) >= _MANY_FIELDS and outside > _MANY_OUTSIDE + 4 / self.count:
            finding = f"with {outside:.0%} of them beyond its range"
        else:
            return []
        note = (
            f"The values of {self.what} lie far outside those of the training, {finding}. The "
            "regression extrapolates there. `sd` counts the error of its slopes, but not that they "
            "may cease to hold."
        )
        remedy = (
            " Check the variable and its units. If it comes from another model, remove that "
            "model's bias with fit.adjust."
        )
        return [note if adjusted else note + remedy]
