"""A ridge regression of each fine place on the standardised predictors at the cells near it."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ... import _memory
from ..._data import Fields, Places
from ..._folds import blocks
from ..._types import Bools, Floats, Ints
from ..cycles import Calendar, Harmonics
from .ridge import BLOCKS, PENALTIES, Ridge
from .variables import Variable

FEWEST_REPLICATES = 10
_CELLS, _FEWEST_CELLS, _MOST_SLOPES = 25, 4, 400
"""A place takes 25 cells of each variable, or fewer if that would give it over 400 slopes."""
_FEWEST_VALUES = 5
_TUNING_PLACES = 150
_AROUND = 8


@dataclass(frozen=True, eq=False)
class PredictorRegression:
    """It has no intercept: that is the mean of the spatial model."""

    names: tuple[Hashable, ...]
    """Those of the user's arrays; None for one without."""
    variables: tuple[Variable, ...]
    known: Bools
    """(n,): the k training places that have data enough for a regression of their own."""
    columns: Ints
    """(k, p): the cells of each, counted through all the variables."""
    slopes: Floats
    """(k, p)."""
    penalty: float
    explained: float
    """The share of the fields' variance about their means, on held-out blocks of replicates."""
    cycle: Floats | None = None
    """(p, cells): if the mean has a cycle, that of the standardised predictors, which comes off."""

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        count, width = self.columns.shape
        entries = (self.slopes.ravel(), self.columns.ravel(), width * np.arange(count + 1))
        return sparse.csr_array(entries, (count, sum(len(v.cells) for v in self.variables)))

    def __call__(self, values: Sequence[Floats], dates: Floats | None = None) -> Floats:
        """(N, n), from each variable's (N, c) values. NaN where `known` is not, or one is empty."""
        scores = _standardised(self.variables, values)
        if self.cycle is not None:
            assert dates is not None
            scores -= dates @ self.cycle
        fitted = np.full((len(scores), len(self.known)), np.nan)
        fitted[:, self.known] = (self._matrix @ scores.T).T
        return fitted

    def describe(self) -> str:
        levels = np.bincount([variable.source for variable in self.variables])
        names = [
            ("unnamed" if name is None else str(name)) + f" ({count} levels)" * (count > 1)
            for name, count in zip(self.names, levels.tolist(), strict=True)
        ]
        return (
            f"{', '.join(names)}; ridge regression on {self.columns.shape[1]} values near each "
            f"place, penalty {self.penalty:.3g}; {self.explained:.0%} of the variance explained "
            "on held-out replicates"
        )


def regress(
    fields: Fields,
    names: Sequence[Hashable],
    variables: Sequence[Variable],
    values: Sequence[Floats],
    design: Harmonics | Calendar | None = None,
    penalty: float | None = None,
) -> tuple[PredictorRegression, Floats]:
    """The regression, and its (N, n) values for the training fields when they are held out.

    `values` has each variable's (N, places) values, paired with the fields.
    """
    whole = [~np.isnan(x[:, v.cells]).all(axis=1) for v, x in zip(variables, values, strict=True)]
    seen = ~np.isnan(fields.values) & np.all(whole, axis=0)[:, None]
    cells = int(np.clip(_MOST_SLOPES // len(variables), _FEWEST_CELLS, _CELLS))
    known = _long_records(seen.sum(axis=0), cells * len(variables))
    _memory.require(
        8.0 * known.sum() * (3 * cells * len(variables) + 4 * len(seen)),
        f"A regression of {known.sum():,} places on {len(variables)} predictors",
        "Use fewer predictors or levels, or a smaller region.",
    )
    variables, neighbourhoods, columns = _neighbourhoods(
        variables, fields.places.points[known], cells
    )
    x = _standardised(variables, [y[:, v.cells] for v, y in zip(variables, values, strict=True)])
    cycle = None
    if design is not None:
        dates, functions = design(fields.replicates, "the fields"), design.smooth_functions()
        cycle = functions @ _least_squares(dates @ functions, x)
        x -= dates @ cycle
    problem = _Problem(x, fields.values[:, known], seen[:, known], neighbourhoods, columns)
    penalty = penalty or problem.best_penalty()
    held_out = np.full(seen.shape, np.nan)
    slopes, held_out[:, known], explained = problem.solve(penalty)
    if (seen[:, known] != seen[:, known].any(axis=1, keepdims=True)).any():
        places = fields.places.take(np.flatnonzero(known))
        completed = problem.completed(held_out[:, known], places)
        slopes, held_out[:, known], _ = completed.solve(penalty)
    estimate = known, columns, slopes, penalty, explained, cycle
    return PredictorRegression(tuple(names), variables, *estimate), held_out


def _least_squares(design: Floats, x: Floats) -> Floats:
    """On the replicates that have values. Directions that they hardly cover are left out."""
    whole = ~np.isnan(x[:, 0])
    return np.linalg.lstsq(design[whole], x[whole], rcond=1e-4)[0]


def _long_records(counts: Ints, slopes: int) -> Bools:
    """A place with a far shorter record than most does better to borrow from its neighbours."""
    if np.count_nonzero(counts >= FEWEST_REPLICATES) < 3:
        raise ValueError(
            f"A regression on predictors needs {FEWEST_REPLICATES} or more replicates that have "
            f"both fields and predictors, at 3 or more places, and no place has over "
            f"{counts.max()}. Give a longer record, or leave out `predictors`."
        )
    usual = np.median(counts[counts >= FEWEST_REPLICATES])
    return counts >= max(_FEWEST_VALUES, min(slopes, usual / 4))


def _neighbourhoods(
    variables: Sequence[Variable], points: Floats, cells: int
) -> tuple[tuple[Variable, ...], Ints, Ints]:
    """The variables with the cells in use, each point's neighbourhood in each, and its columns."""
    used, labels, columns, start = [], [], [], 0
    for variable in variables:
        smaller, label, members = variable.around(points, cells)
        used.append(smaller)
        labels.append(label)
        columns.append((start + members).astype(np.int32)[label])
        start += len(smaller.cells)
    return tuple(used), np.column_stack(labels), np.hstack(columns)


def _standardised(variables: Sequence[Variable], values: Sequence[Floats]) -> Floats:
    scores = np.hstack([v.standardise(x) for v, x in zip(variables, values, strict=True)])
    scores[np.isnan(scores).any(axis=1)] = np.nan
    return scores


@dataclass(frozen=True, eq=False)
class _Problem:
    """(N, cells) predictors, and (N, k) responses with the mask of those that can be used."""

    x: Floats
    y: Floats
    seen: Bools
    neighbourhoods: Ints
    columns: Ints

    def groups(self, places: Ints) -> Iterator[tuple[list[int], Ints, Ridge]]:
        """Places with the same cells and gaps: they, their rows with data, and their ridge."""
        alike: dict[bytes, list[int]] = {}
        for place, gaps in zip(places, np.packbits(self.seen[:, places], axis=0).T, strict=True):
            key = self.neighbourhoods[place].tobytes() + gaps.tobytes()
            alike.setdefault(key, []).append(place)
        for members in alike.values():
            rows, x = np.flatnonzero(self.seen[:, members[0]]), self.x[:, self.columns[members[0]]]
            yield members, rows, Ridge(x, self.y[:, members], rows, blocks(len(x), BLOCKS))

    def completed(self, fitted: Floats, places: Places) -> "_Problem":
        """With each gap filled by its regression, and the residuals of the places around it.

        Residuals are correlated in space. Neighbours that were regressed on different days would
        differ by chance, and the rough map of slopes would pass for variance. This is one step of
        EM towards their seemingly unrelated regressions.
        """
        seen, counts = self.seen, self.seen.sum(axis=0)
        fitted = fitted + np.where(seen, self.y - fitted, 0.0).sum(axis=0) / counts
        residuals = np.where(seen, self.y - fitted, 0.0)
        distances, near = places.geometry.neighbours(places.points, places.points, _AROUND + 1)
        weights = 1 / (distances[:, 1:] + 1e-3 * distances[:, -1:] + 1e-100) ** 2
        starts, size = weights.shape[1] * np.arange(len(near) + 1), (len(near),) * 2
        smoother = sparse.csr_array((weights.ravel(), near[:, 1:].ravel(), starts), size).T
        around = (residuals @ smoother) / np.maximum(seen @ smoother, 1e-300)
        share = (around * residuals).sum(axis=0) / np.maximum(
            (around**2 * seen).sum(axis=0), 1e-300
        )
        rows = seen.any(axis=1, keepdims=True) & np.ones(len(near), bool)
        return replace(self, y=np.where(seen, self.y, fitted + share * around), seen=rows)

    def best_penalty(self) -> float:
        """By the held-out Gaussian likelihood of a sample of places, each with its own variance."""
        count, loss = self.y.shape[1], np.zeros(len(PENALTIES))
        sample = np.random.default_rng(0).permutation(count)[:_TUNING_PLACES]
        for _, rows, ridge in self.groups(sample):
            loss += len(rows) * np.log(ridge.held_out_squares() + 1e-300).sum(axis=1)
        return float(PENALTIES[np.argmin(loss)])

    def solve(self, penalty: float) -> tuple[Floats, Floats, float]:
        """The slopes, the held-out values of the regression, and the share that those explain."""
        slopes, held_out = np.empty(self.columns.shape), np.empty(self.y.shape)
        left = total = 0.0
        for members, rows, ridge in self.groups(np.arange(self.y.shape[1])):
            found, fitted = ridge.slopes(penalty), ridge.held_out(penalty)
            left, total = left + np.sum((ridge.y - fitted)[rows] ** 2), total + np.sum(ridge.y**2)
            # They average to what the regression itself does, so that the intercept is its own.
            slopes[members] = found.T
            held_out[:, members] = fitted - fitted[rows].mean(axis=0) + ridge.centre @ found
        return slopes, held_out, float(1 - left / total) if total else 0.0
