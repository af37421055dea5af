"""Training fields that form series, or have many gaps, as complete and independent replicates.

Each gap is drawn from its law given all the values, and each series is whitened in time. The
stages then fit those innovations, and the gaps are drawn again under what they found: stochastic
EM. A mean at each place is integrated out, which gives the restricted likelihood.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._algebra import Precision, plan_batches
from .._algebra.series import IterativeGaps, SeriesPrecision, TimeCorrelation
from .._data import Fields
from .._data.naming import in_words
from .._data.times import Clock, Steps, labels
from .._mean.cycles import shifted
from .._mean.estimates import EmpiricalMean, MeanEstimate, departures
from .._types import Bools, Floats, Ints

_VALUES_DRAWN, _MOST_COPIES = 100_000, 16
"""A small problem is completed several times over, which averages the noise of the draws."""
_MANY_PATTERNS, _MANY_PLACES, _MANY_FACTORS = 32, 1000, 3
_LITTLE_WORK, _LIGHT_SHARE = 2e9, 0.15
"""Patterns times places cubed, and the share missing, up to which a network stays exact."""
_SLOW_SHARE = 0.8
"""With more missing than this EM is slow, and a few places are better factored field by field."""
REPEATED = 0.02
"""In steps. A field this soon after another is a second reading, and starts a new series."""
DRAW_ERROR, MEAN_ERROR = 0.02, 0.01
"""In sds: how closely a draw and a mean are solved for."""


def has_many_gaps(missing: Bools) -> bool:
    """Whether the exact likelihood, which pays for each pattern of gaps, would be slow."""
    missing = missing[~missing.all(axis=1)][:, ~missing.all(axis=0)]
    batches = plan_batches(missing)
    patterns = sum(len(batch.groups) for batch in batches)
    if patterns * missing.shape[1] ** 3 <= _LITTLE_WORK and missing.mean() <= _LIGHT_SHARE:
        return False
    many = patterns > _MANY_PATTERNS
    if missing.shape[1] <= _MANY_PLACES:
        return many and bool(missing.mean() <= _SLOW_SHARE)
    factors = sum(bool(len(batch.blocked)) + len(batch.gaps) / _MANY_PLACES for batch in batches)
    return many or factors >= _MANY_FACTORS


def repeated_readings(clock: Clock | None, fields: Fields) -> list[str]:
    """What to say of fields that follow another all but at once."""
    index = None if clock is None else labels(clock.dim, fields.replicates.coords)
    if clock is None or index is None:
        return []
    order = np.argsort(times := clock.times(index, "the fields"))
    if not len(close := np.flatnonzero(np.diff(times[order]) < REPEATED)):
        return []
    first, second = (in_words(index[k]) for k in order[close[0] : close[0] + 2])
    return [
        f"{len(close):,} of the times follow another within {REPEATED:.0%} of a step, such as "
        f"{second} after {first}. Their difference is mostly noise, so phi was estimated without "
        "it. Predictions around them will be too sure: average each pair, or keep one."
    ]


@dataclass(frozen=True, eq=False)
class FilledSeries:
    """The fields that have any data, laid end to end in time."""

    clock: Clock | None
    rows: Ints
    lags: Floats
    missing: Bools
    """(places, times)."""
    design: Floats | None
    """(times, p): the columns of a mean that is estimated at each place."""
    drawn: Floats
    """(places, copies, times): the fields less their mean, with a draw in each gap."""
    phi: float
    rng: np.random.Generator
    """Its seed is fixed, so that a mode does not depend on `random_seed`."""
    draws: int = 0
    """How often the gaps have been filled."""

    @classmethod
    def of(
        cls, fields: Fields, mean: MeanEstimate, missing: Bools, clock: Clock | None
    ) -> "FilledSeries":
        replicates = fields.replicates
        steps = Steps.independent(len(missing))
        if clock is not None:
            steps = clock.steps(replicates, "the fields")
        steps = steps.only(~missing.all(axis=1))
        # Noise persists in this model, so one repeated reading would say that nothing does.
        steps = Steps(steps.order, np.where(steps.lags < REPEATED, np.inf, steps.lags))
        rows, design = steps.order, None
        if isinstance(mean, EmpiricalMean):
            design = mean.design(fields)[rows]
        missing = np.ascontiguousarray(missing[rows].T)
        values = np.where(missing, 0.0, departures(mean, fields)[rows].T)
        seen = missing[~missing.all(axis=1)]
        copies = int(np.clip(_VALUES_DRAWN // seen.size, 1, _MOST_COPIES)) if seen.any() else 1
        phi = 0.0 if clock is None else _first_phi(values, missing, steps.lags)
        drawn = np.repeat(values[:, None], copies, axis=1)
        if design is not None and len(rows) <= design.shape[1]:
            raise ValueError("Too few fields have data for this mean. Use mean='constant'.")
        return cls(clock, rows, steps.lags, missing, design, drawn, phi, np.random.default_rng(0))

    def describe(self) -> dict[str, str]:
        words = {}
        if (clock := self.clock) is not None:
            words["time"] = (
                f"autoregression along {clock.dim!r}; phi is for a step of {clock.describe()}, and "
                "the other parameters are those of its innovation"
            )
        if self.share:
            words["gaps"] = "drawn from the model and fitted in turn (stochastic EM)"
        return words

    @cached_property
    def seen(self) -> Bools:
        return ~self.missing.all(axis=1)

    @cached_property
    def share(self) -> float:
        """That of the values that is missing, at places that have any."""
        return float(self.missing[self.seen].mean())

    @property
    def weight(self) -> float:
        """How much each innovation counts."""
        return 1.0 if self.design is None else 1 - self.design.shape[1] / len(self.rows)

    @property
    def rounds(self) -> int:
        """How many steps of EM leave a twentieth of an estimate's first bias."""
        return int(min(np.log(0.05) / np.log(self.share), 8)) if self.share else 0

    @cached_property
    def correlation(self) -> TimeCorrelation:
        return TimeCorrelation(self.lags, self.phi, self.design)

    def innovations(self) -> Floats:
        """(times, places), from the first copy, and with the model's covariance."""
        white = self.correlation.innovations(self.drawn[:, 0]) * np.sqrt(
            (1 - self.phi**2) / self.weight
        )
        white[~self.seen] = np.nan
        return np.ascontiguousarray(white.T)

    def rough_innovations(self) -> Floats:
        """The same from the values alone, with NaN wherever a gap would enter."""
        values = np.where(self.missing, np.nan, self.drawn[:, 0])
        before = np.where(self.correlation.slopes[0] > 0, np.roll(values, 1, axis=1), 0.0)
        white = (values - self.correlation.slopes[0] * before) / self.correlation.fresh
        enough = np.isfinite(white).sum() >= np.isfinite(values).sum() / 20
        return (white if enough else values).T * np.sqrt(1 - self.phi**2)

    def gaps(self, precision: Precision, used: Ints) -> IterativeGaps:
        return IterativeGaps(SeriesPrecision(precision, self.correlation), self.missing[used])

    def filled(self, gaps: IterativeGaps, used: Ints, noise: Floats | None) -> "FilledSeries":
        """With a draw in each gap, from `noise` of the innovations' covariance; or the mean."""
        drawn = self.drawn.copy()
        if noise is None:
            drawn[used] = gaps.complete(drawn[used, :1], MEAN_ERROR * self.spread)
        else:
            drawn[used] = gaps.complete(drawn[used], DRAW_ERROR * self.spread, noise * self.spread)
        return replace(self, drawn=drawn, draws=self.draws + 1)

    @property
    def spread(self) -> float:
        """The sd of the fields over that of their innovations."""
        return float((1 - self.phi**2) ** -0.5)

    def less(self, change: Floats) -> "FilledSeries":
        """About a mean that is higher by this (places, times or 1) change."""
        return replace(self, drawn=self.drawn - np.nan_to_num(change)[:, None])

    def with_own_mean(
        self, mean: EmpiricalMean, expected: "FilledSeries"
    ) -> tuple["FilledSeries", MeanEstimate]:
        """The mean at each place by generalised least squares, from the `expected` fields."""
        assert self.design is not None
        change = self.correlation.regress(expected.drawn[:, 0]).T * self.seen
        cycle = shifted(mean.cycle, change[1:])
        better = replace(mean, values=mean.values + change[0], cycle=cycle)
        return self.less((self.design @ change).T), better


def _first_phi(values: Floats, missing: Bools, lags: Floats) -> float:
    """From the pairs of values that follow each other."""
    pairs = ~missing[:, 1:] & ~missing[:, :-1] & np.isfinite(lags[1:])
    after, before = values[:, 1:][pairs], values[:, :-1][pairs]
    if not (power := after @ after + before @ before) > 0:
        return 0.5
    return float(np.clip(2 * after @ before / power, 0.05, 0.99))
