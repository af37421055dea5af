"""Fit the regression on predictors, and find its values for the training fields when held out."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from ... import _memory
from ..._data import Fields, Places
from ..._types import Bools, Floats, Ints
from ..values import Inputs
from .climate import Climate
from .detail import Detail, estimate_detail
from .pooling import choose_pooling
from .problem import Penalties, Problem
from .readings import Readings
from .regression import PredictorRegression, SlopeErrors, Slopes
from .selection import Choice, Trials, best_penalty, best_powers, lags_behind, sample
from .terms import LINEAR, MeanCycle, Terms, less_cycle
from .variables import Variable

FEWEST_REPLICATES = 10
_CELLS, _FEWEST_CELLS, _MOST_SLOPES = 25, 4, 400
"""A place takes 25 cells of each variable, or fewer if that would give it over 400 slopes."""
_FEWEST_VALUES = 5
ERROR_PLACES = 4


def neighbourhoods(variable: Variable, count: int, points: Floats) -> tuple[Variable, Ints]:
    """One of `count` variables, with only the cells near some points; and those of each point."""
    cells = int(np.clip(_MOST_SLOPES // count, _FEWEST_CELLS, _CELLS))
    smaller, label, members = variable.around(points, cells)
    return smaller, members.astype(np.int32)[label]


@dataclass(frozen=True, eq=False)
class Training:
    """The predictors of the training, paired with its fields."""

    names: tuple[Hashable, ...]
    variables: tuple[Variable, ...]
    columns: Ints
    """(n, cells): those of each training place, counted through all the variables."""
    fine: dict[int, Variable]
    """The variables that are finer than the training places, by position, with all their cells."""
    readings: Readings
    climates: tuple[Climate, ...]

    def take(self, rows: Ints) -> "Training":
        return replace(self, readings=self.readings.take(rows))

    def regress(
        self,
        fields: Fields,
        mean: MeanCycle | None,
        removed: Floats | None,
        choice: Choice | None,
        further: bool,
    ) -> tuple[PredictorRegression, Inputs, Choice]:
        """The regression; its inputs to the training fields, as fitted without each one's block of
        replicates; and what it chose, unless it was given that. It may choose `further` terms.

        The `fields` have lost the `mean`'s cycle. If their level is yet to be estimated, it may
        follow a fine predictor's, and `removed` has all that came off them.
        """
        readings, dates = self.readings, None if mean is None else mean.dates
        whole = np.all([~np.isnan(x).all(axis=1) for x in readings.now], axis=0)
        seen = ~np.isnan(fields.values) & whole[:, None]
        known = _long_records(seen.sum(axis=0), self.columns.shape[1])
        places = fields.places.take(np.flatnonzero(known))

        def linear(powers: Sequence[float]) -> Problem:
            each = zip(self.variables, powers, readings.now, strict=True)
            terms = Terms(tuple(variable.with_power(power, x) for variable, power, x in each))
            if mean is not None:
                terms = replace(terms, cycle=mean.of(terms.scores(readings.now)))
            responses = fields.values[:, known], seen[:, known], self.columns[known]
            return Problem(terms(readings, dates), *responses)

        skewed = (variable.skewed for variable in self.variables)
        powers = choice.powers if choice else best_powers(skewed, linear)
        problem = linear(powers)
        sides = choice.sides if choice else self._sides(problem, mean)
        fine = {
            k: variable.with_power(powers[k], x)
            for (k, variable), x in zip(self.fine.items(), readings.fine, strict=True)
        }
        values = np.where(problem.seen, problem.y, np.nan)
        total = float(np.nansum((values - np.nanmean(values, axis=0)) ** 2))
        levels = None if removed is None else np.nanmean(removed[:, known], axis=0)
        detail = estimate_detail(fine, readings.fine, mean, values, places, levels)
        anomalies = None if detail is None else detail.anomalies(readings.fine, dates)
        if detail is not None:
            problem = replace(problem, y=problem.y - detail.at(places)(Inputs(detail=anomalies)))

        penalty = choice.penalties[LINEAR] if choice else best_penalty(problem)[0]
        some = problem.columns[[members[0] for members in sample(problem)]]
        terms = problem.regressors.terms.with_further(readings, mean, some, sides)
        if choice is None and not further:
            choice = Choice(powers, sides, {LINEAR: penalty})
        elif choice is None:
            trials = Trials(replace(problem, regressors=terms(readings, dates)))
            choice = Choice(powers, sides, trials.forward(penalty))
        problem = replace(problem, regressors=terms.only(choice.penalties)(readings, dates))
        regression, held_out = self._fitted(problem, choice.penalties, known, places, total, detail)
        return regression, Inputs(dates, held_out, anomalies), choice

    def _sides(self, problem: Problem, mean: MeanCycle | None) -> tuple[int, ...]:
        """The neighbouring times that the training has, and that give nothing away."""
        terms, sides = problem.regressors.terms, list[int]()
        for side, values in self.readings.neighbours.items():
            scores = terms.scores(values)
            if np.count_nonzero(~np.isnan(scores[:, 0])) < FEWEST_REPLICATES:
                continue
            if mean is not None:
                scores = less_cycle(scores, mean.dates, mean.of(scores))
            if side < 0 or not lags_behind(problem, scores):
                sides.append(side)
        return tuple(sides)

    def _fitted(
        self,
        problem: Problem,
        penalties: Penalties,
        known: Bools,
        places: Places,
        total: float,
        detail: Detail | None,
    ) -> tuple[PredictorRegression, Floats]:
        optional, terms = list(problem.regressors.available), problem.regressors.terms
        lacking = [x for size in range(len(optional) + 1) for x in combinations(optional, size)]
        each: list[Penalties] = [
            {name: x for name, x in penalties.items() if name not in without} for without in lacking
        ]
        size = len(problem.by_regressor(penalties))
        _memory.require(
            8.0 * len(places) * ((len(each) + 2) * size + 4 * len(problem.y)),
            f"A regression of {len(places):,} places on {len(terms.variables)} predictors",
            "Use fewer predictors or levels, or a smaller region.",
        )
        trials, held_out = Trials(problem), np.full((len(problem.y), len(known)), np.nan)
        slopes, levels, held_out[:, known], squares = problem.solve(each)
        if problem.has_gaps:
            completed = problem.completed(held_out[:, known], places)
            slopes, levels, held_out[:, known], _ = completed.solve(each)
        pooling = choose_pooling(problem.y, held_out[:, known], problem.seen, places)
        if pooling is not None:
            held_out[:, known] = held_out[:, known] @ pooling.T
        variances = (_variance(trials, penalties, own) for own in each)
        regression = PredictorRegression(
            self.names,
            terms,
            known,
            problem.columns,
            tuple(map(Slopes, lacking, slopes, levels, variances)),
            penalties[LINEAR],
            float(1 - squares.sum() / total) if total else 0.0,
            pooling,
            _slope_errors(trials, penalties),
            detail,
            self.climates,
        )
        return regression, held_out


def _variance(trials: Trials, penalties: Penalties, own: Penalties) -> float:
    """That of the errors with only the `own` terms, where those can be used, over the usual one."""
    usable = trials.seen.copy()
    for name, available in trials.problem.regressors.available.items():
        usable &= available[:, None] | (name not in own)
    usual = trials.squares(penalties).sum(axis=0) / trials.seen.sum(axis=0)
    return float(np.mean((trials.squares(own) / usual)[usable])) if usable.any() else 1.0


def _slope_errors(trials: Trials, penalties: Penalties) -> SlopeErrors:
    ridges, vector = trials.ridges[:ERROR_PLACES], trials.problem.by_regressor(penalties)
    return SlopeErrors(
        trials.problem.columns[[members[0] for members in trials.groups[:ERROR_PLACES]]],
        np.array([ridge.centre for ridge in ridges]),
        np.array([ridge.error_root(vector) for ridge in ridges]),
        float(np.mean([ridge.held_out_leverage(vector) for ridge in ridges])),
    )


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
