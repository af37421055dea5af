"""A ridge regression of each fine place on the standardised predictors at the cells near it."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ... import _memory
from ..._data import Fields
from ..._types import Bools, Floats, Ints
from .ridge import PENALTIES, Ridge
from .variables import Variable

FEWEST_REPLICATES = 10
_CELLS, _FEWEST_CELLS, _MOST_SLOPES = 25, 4, 400
"""A place takes 25 cells of each variable, or fewer if that would give it over 400 slopes."""
_FEWEST_VALUES = 5
_TUNING_PLACES = 150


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

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        count, width = self.columns.shape
        entries = (self.slopes.ravel(), self.columns.ravel(), width * np.arange(count + 1))
        return sparse.csr_array(entries, (count, sum(len(v.cells) for v in self.variables)))

    def __call__(self, values: Sequence[Floats]) -> Floats:
        """(N, n), from each variable's (N, c) values. NaN where `known` is not, or one is empty."""
        scores = _standardised(self.variables, values)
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
    problem = _Problem(x, fields.values[:, known], seen[:, known], neighbourhoods, columns)
    penalty = penalty or problem.best_penalty()
    held_out = np.full(seen.shape, np.nan)
    slopes, held_out[:, known], explained = problem.solve(penalty)
    found = PredictorRegression(tuple(names), variables, known, columns, slopes, penalty, explained)
    return found, held_out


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

    def groups(self, places: Ints) -> Iterator[tuple[list[int], Ints, Floats, Ridge]]:
        """Places with the same cells and gaps: they, their rows, all their x, and their ridge."""
        alike: dict[bytes, list[int]] = {}
        for place, gaps in zip(places, np.packbits(self.seen[:, places], axis=0).T, strict=True):
            key = self.neighbourhoods[place].tobytes() + gaps.tobytes()
            alike.setdefault(key, []).append(place)
        for members in alike.values():
            rows, x = np.flatnonzero(self.seen[:, members[0]]), self.x[:, self.columns[members[0]]]
            yield members, rows, x, Ridge(x[rows], self.y[np.ix_(rows, members)])

    def best_penalty(self) -> float:
        """By the held-out Gaussian likelihood of a sample of places, each with its own variance."""
        count, loss = self.y.shape[1], np.zeros(len(PENALTIES))
        sample = np.random.default_rng(0).permutation(count)[:_TUNING_PLACES]
        for _, rows, _, ridge in self.groups(sample):
            loss += len(rows) * np.log(ridge.held_out_squares() + 1e-300).sum(axis=1)
        return float(PENALTIES[np.argmin(loss)])

    def solve(self, penalty: float) -> tuple[Floats, Floats, float]:
        """The slopes, the held-out values of the regression, and the share that those explain."""
        slopes, held_out = np.empty(self.columns.shape), np.empty(self.y.shape)
        left = total = 0.0
        for members, rows, x, ridge in self.groups(np.arange(self.y.shape[1])):
            found, errors = ridge.slopes(penalty), ridge.held_out_errors(penalty)
            slopes[members], fitted = found.T, x @ found
            # The fields less these values are the intercept plus the centred held-out errors.
            fitted[rows] = fitted[rows].mean(axis=0) + ridge.y - (errors - errors.mean(axis=0))
            held_out[:, members] = fitted
            left, total = left + np.sum(errors**2), total + np.sum(ridge.y**2)
        return slopes, held_out, float(1 - left / total) if total else 0.0
