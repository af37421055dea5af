"""The indices of one record: the truth, or one draw."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._data import Places
from .._types import Bools, Floats, Ints
from . import statistics as stats
from .periods import Axis, Periods
from .rain import Rain

MOST_PAIRS = 1000
"""Correlations differ by less than 1, so the mean of a sample this size is off by about 0.01."""
Rows: TypeAlias = Iterator[tuple[str, str, Floats]]
"""Each index's name, its units, and its value at each place or pair of places."""


@dataclass(frozen=True, eq=False)
class Indices:
    """What is computed alike for the truth and for each draw."""

    units: str
    rain: Rain | None
    pairs: dict[str, Ints]
    """(2, pairs) places, under the name of their index."""

    def of(self, values: Floats, axis: Axis) -> Rows:
        """For (members, steps, places) values."""
        yield "mean", self.units, stats.mean(values)
        yield "sd", self.units, stats.sd(values)
        if self.rain is None:
            yield "1% quantile", self.units, stats.quantile(values, 0.01)
        yield "99% quantile", self.units, stats.quantile(values, 0.99)
        yield from self._dependence(values, axis, "")
        if axis.cycle is not None and _repeats_its_months(axis, len(values)):
            yield "sd of anomalies", self.units, stats.sd_within(values, axis.cycle)
            yield from self._dependence(stats.anomalies(values, axis.cycle), axis, ", anomalies")
        regional = stats.mean(stats.centred(values), axis=2)[..., None]
        if values.shape[2] > 1:
            yield "sd of the regional mean", self.units, stats.sd(regional)
        if axis.years is not None and not axis.is_daily:
            yield "annual maximum, one step", self.units, stats.mean(axis.years.maxima(values))
        if axis.days is not None:
            whole, days = axis.days
            amounts = self.rain is not None and self.rain.mm_a_day is None
            yield from self._daily(whole.means(values) / (axis.step if amounts else 1), days)
        elif axis.is_daily or axis.dates is None or np.isnan(axis.step):
            yield from self._daily(values, axis)
        yield from self._totals(values, axis)

    def _dependence(self, values: Floats, axis: Axis, suffix: str) -> Rows:
        if axis.follows.any():
            yield f"lag-one correlation{suffix}", "", stats.lag_one(values, axis.follows)
        for name, (first, second) in self.pairs.items():
            yield name + suffix, "", stats.correlation(values[..., first], values[..., second])

    def _daily(self, values: Floats, axis: Axis) -> Rows:
        if self.rain is not None and self.rain.wet is not None:
            known, wet = ~np.isnan(values), self.rain.is_wet(values)
            yield "share of wet days", "", stats.mean(np.where(known, wet, np.nan))
            yield "mean of wet days", self.units, stats.mean(np.where(wet, values, np.nan))
            if axis.follows.any():
                yield from _spells("wet", wet, values, axis)
                yield from _spells("dry", known & ~wet, values, axis)
        if (years := axis.years) is None:
            return
        five = stats.running_means(values, _within(years, axis.follows), 5)
        five, units = stats.mean(years.maxima(five, of=values)), self.units
        yield "annual maximum, one day", units, stats.mean(years.maxima(values))
        if self.rain is None:
            yield "annual maximum, five-day mean", units, five
            yield "annual minimum, one day", units, -stats.mean(years.maxima(-values))
        else:
            total = self.rain.totals(five, 5, 1)
            yield "annual maximum, five-day total", self.rain.total_units, total

    def _totals(self, values: Floats, axis: Axis) -> Rows:
        for name, periods in {"monthly": axis.months, "annual": axis.years}.items():
            if periods is None or axis.dates is None:
                continue
            found, kind, units = periods.means(values), "mean", self.units
            if self.rain is not None:
                kind, units = "total", self.rain.total_units
                if axis.monthly and self.rain.mm_a_day is None:
                    found = _sums_of_months(values, periods)
                else:
                    found = self.rain.totals(found, periods.lengths[:, None], axis.step)
            month = np.asarray(axis.dates.month)[periods.starts]
            spread = stats.sd_within(found, month) if name == "monthly" else stats.sd(found)
            yield f"{name} {kind}", units, stats.mean(found)
            yield f"sd of {name} {kind}s", units, spread


def pairs_of(places: Places) -> dict[str, Ints]:
    """Each place with its nearest, and any two places: all such pairs, or a fixed sample."""
    if (count := len(places)) < 2:
        return {}
    rng = np.random.default_rng(0)
    some = np.sort(rng.permutation(count)[:MOST_PAIRS])
    near = places.geometry.neighbours(places.points, places.points[some], 2)[1]
    nearest = np.where(near[:, 0] == some, near[:, 1], near[:, 0])
    if count * (count - 1) // 2 <= MOST_PAIRS:
        any_two = np.array(np.triu_indices(count, 1))
    else:
        first = rng.integers(count, size=MOST_PAIRS)
        any_two = np.array([first, (first + rng.integers(1, count, MOST_PAIRS)) % count])
    return {
        "correlation between neighbours": np.array([some, nearest]),
        "correlation between places": any_two,
    }


def _spells(name: str, state: Bools, values: Floats, axis: Axis) -> Rows:
    """A gap or a break in the dates ends a spell."""
    units = "steps" if axis.dates is None else "days"
    runs, seen = stats.run_lengths(state, axis.follows), ~np.isnan(values).all((0, 1))
    yield f"mean {name} spell", units, stats.ratio(state.sum((0, 1)), (runs == 1).sum((0, 1)))
    yield f"longest {name} spell", units, np.where(seen, runs.max((0, 1)), np.nan)
    if (years := axis.years) is not None:
        within = stats.run_lengths(state, _within(years, axis.follows)).astype(float)
        yield f"annual longest {name} spell", units, stats.mean(years.maxima(within, of=values))


def _within(periods: Periods, follows: Bools) -> Bools:
    """With a break at the start of each period."""
    follows = follows.copy()
    follows[periods.starts] = False
    return follows


def _sums_of_months(amounts: Floats, periods: Periods) -> Floats:
    return periods.means(amounts / periods.durations[:, None]) * periods.lengths[:, None]


def _repeats_its_months(axis: Axis, members: int) -> bool:
    """Whether most calendar months occur twice, so that weather can be told from the seasons."""
    assert axis.dates is not None and axis.months is not None
    months = np.asarray(axis.dates.month)[axis.months.starts]
    return bool(members * np.median(np.unique(months, return_counts=True)[1]) >= 2)
