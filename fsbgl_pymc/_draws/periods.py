"""The steps of a record, and the days, months and years that they fall in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from .._data.dates import days, is_dated
from .._data.times import Clock
from .._types import Bools, Floats, Ints

COMPLETE = 0.9
"""The share of a month or year that needs values. It lets a month lack three days."""
_SHORTEST_MONTH, _MEAN_MONTH = 28, 365.25 / 12
_SLOTS = 12 * 31
"""The days of a year in which every month has 31. It holds those of every calendar."""


@dataclass(frozen=True, eq=False)
class Periods:
    """Runs of consecutive steps, such as months. Values are (members, steps, places)."""

    starts: Ints
    """The first step of each."""
    lengths: Floats
    """The days that each would have, if none were missing."""
    durations: Floats
    """The days that each step lasts."""
    share: float = COMPLETE

    def _covered(self, values: Floats) -> Floats:
        """The days with values in each period, or NaN if they are too few."""
        covered = np.add.reduceat(~np.isnan(values) * self.durations[:, None], self.starts, axis=1)
        return np.where(covered >= self.share * self.lengths[:, None] - 1e-6, covered, np.nan)

    def means(self, values: Floats) -> Floats:
        weighted = np.nan_to_num(values) * self.durations[:, None]
        return np.add.reduceat(weighted, self.starts, axis=1) / self._covered(values)

    def maxima(self, values: Floats, of: Floats | None = None) -> Floats:
        """Completeness is that of the series `of`, if the values were derived from one."""
        complete = ~np.isnan(self._covered(values if of is None else of))
        return np.where(complete, np.fmax.reduceat(values, self.starts, axis=1), np.nan)


@dataclass(frozen=True, eq=False)
class Axis:
    """The times of a record, in order."""

    follows: Bools
    """Whether each lies one step after the one before it."""
    step: float = np.nan
    """In days if there are dates or durations. NaN if there is no order, or only one time."""
    dates: pd.Index | None = None
    monthly: bool = False

    @classmethod
    def unordered(cls, count: int) -> "Axis":
        return cls(np.zeros(count, bool))

    @classmethod
    def of(cls, times: pd.Index) -> "Axis":
        """For times that are sorted and distinct."""
        dates = times if is_dated(times) else None
        if len(times) < 2:
            return cls(np.zeros(len(times), bool), dates=dates)
        spans = np.diff(as_numbers(times, "time", "the record"))
        step = _usual(spans)
        if dates is not None and step >= _SHORTEST_MONTH and np.diff(_months(dates)).all():
            spans = np.diff(_months(dates))
            count = _usual(spans)
            return cls(np.append(False, spans == count), count * _MEAN_MONTH, dates, count == 1)
        return cls(np.append(False, np.abs(spans / step - 1) < 0.25), step, dates)

    @property
    def is_daily(self) -> bool:
        return self.dates is not None and abs(self.step - 1) < 0.01

    @property
    def is_subdaily(self) -> bool:
        return self.dates is not None and self.step < 0.99

    @cached_property
    def durations(self) -> Floats:
        if self.dates is not None and self.monthly:
            return np.asarray(self.dates.days_in_month, float)
        return np.full(len(self.follows), self.step)

    @cached_property
    def days(self) -> "tuple[Periods, Axis] | None":
        """The days of a record with several steps in each, and those days as an axis."""
        if self.dates is None or not self.is_subdaily:
            return None
        if abs(round(1 / self.step) * self.step - 1) > 0.01:
            return None
        numbers, starts = np.unique(np.floor(days(self.dates) + 1e-9), return_index=True)
        whole = Periods(starts, np.ones(len(starts)), self.durations, share=0.99)
        return whole, Axis(np.append(False, np.diff(numbers) == 1), 1.0, self.dates[starts])

    @cached_property
    def months(self) -> Periods | None:
        if self.dates is None or not (self.is_daily or self.is_subdaily or self.monthly):
            return None
        starts = np.unique(_months(self.dates), return_index=True)[1]
        return Periods(starts, np.asarray(self.dates[starts].days_in_month, float), self.durations)

    @cached_property
    def season(self) -> Bools:
        """The slots of the year that the record covers: all but gaps of a month or more."""
        assert self.dates is not None
        seen = np.zeros(_SLOTS, bool)
        seen[slots(self.dates)] = True
        if self.step >= _SHORTEST_MONTH:
            return np.repeat(seen.reshape(12, 31).any(axis=1), 31)
        by_month = seen.reshape(12, 31)  # A month's end is its end in any calendar.
        by_month[1, 27:] |= by_month[1, 27]
        by_month[:, 30] |= by_month[:, 29]
        covered, season = np.flatnonzero(seen), np.ones(_SLOTS, bool)
        for last, span in zip(covered, np.diff(covered, append=covered[0] + _SLOTS), strict=True):
            if span > _SHORTEST_MONTH:
                season[np.arange(last + 1, last + span) % _SLOTS] = False
        return season

    @cached_property
    def years(self) -> Periods | None:
        """Calendar years; or, if part of the year is always absent, the seasons between those."""
        if self.dates is None or not (self.monthly or self.step < _SHORTEST_MONTH):
            return None
        covered = np.flatnonzero(self.season)
        first = covered[np.argmax(np.diff(covered, prepend=covered[-1] - _SLOTS))]

        def year_of(dates: pd.Index) -> Ints:
            return np.asarray(dates.year) - (slots(dates) < first)

        years, starts = np.unique(year_of(self.dates), return_index=True)
        if len(years) < 2 and not self.season.all():  # A few months, and no season that recurs.
            return None
        every = xr.date_range(
            f"{max(years[0], 1):04d}-01-01",
            f"{years[-1] + 2:04d}-01-01",
            calendar=calendar_of(self.dates),
            use_cftime=True,
        )
        due = pd.Series(year_of(every)[self.season[slots(every)]]).value_counts()
        return Periods(starts, due.reindex(years).to_numpy(float), self.durations)

    @cached_property
    def cycle(self) -> Ints | None:
        """A label for each step's calendar month and, with several steps a day, its hour."""
        if self.dates is None or self.months is None:
            return None
        return 24 * np.asarray(self.dates.month) + self.is_subdaily * np.asarray(self.dates.hour)


def as_numbers(times: pd.Index, dim: str, what: str) -> Floats:
    """Days for dates and durations. Raises if a time occurs twice."""
    durations = isinstance(times, pd.TimedeltaIndex)
    kind = "dates" if is_dated(times) else "durations" if durations else "numbers"
    return Clock(dim, kind, 1.0).times(times, what)


def calendar_of(dates: pd.Index) -> str:
    name = str(getattr(dates, "calendar", "standard"))
    return "proleptic_gregorian" if name in ("standard", "gregorian") else name


def slots(dates: pd.Index) -> Ints:
    return 31 * (np.asarray(dates.month) - 1) + np.asarray(dates.day) - 1


def _months(dates: pd.Index) -> Ints:
    return 12 * np.asarray(dates.year) + np.asarray(dates.month)


def _usual(spans: np.ndarray) -> float:
    """The step: the median of the shortest spans, since the longer ones are gaps."""
    short = np.quantile(spans, 0.1, method="lower")
    return float(np.quantile(spans[spans < 1.5 * short], 0.5, method="lower"))
