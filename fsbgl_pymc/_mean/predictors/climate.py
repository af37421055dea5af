"""A predictor's climate in training, and the map that takes another model's fields to it.

The map is found on a reference period, and keeps the model's slow change from that period. Most
variables have their seasonal mean and sd matched at each cell. Amounts such as rain have their
quantiles matched, and keep their relative change: detrended quantile mapping (Cannon, Sobie and
Murdock, 2015). Arrays are (times, cells), and `when` is as in `Seasons`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..._data import Places
from ..._types import Bools, Floats, Ints
from .seasons import Seasons

_LEVELS = np.append(np.linspace(0, 0.9, 19), [0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 1.0])
_SHORTEST_TREND, _KNOT_YEARS = 10, 30
"""In years: the shortest record with a trend, and the longest span in which that is straight."""
_QUARTERS = (0.1627, 0.4127, 0.6648, 0.9140)
"""The ends of February, May, August and November, as shares of a year."""
_FEWEST_VALUES = 10
_LEAST_VARIANCE = 0.1
"""That of any season, as a share of the whole year's."""
_DRY = 0.05
"""This share of a mean amount is next to nothing. It is added to both sides of a ratio."""
_FEW_DAYS = 0.05
"""As a share of all days: too few to be missed."""
_WILD_SDS, _WILD_RATIO, _WILD_COUNT = 30.0, 10.0, 100
"""No climate changes by so many sds, or its rain by such a factor over so many fields."""
_USUAL_DRIFT = 0.25
"""In sds: how far a predictor's mean may move between periods without a warning."""


@dataclass(frozen=True, eq=False)
class Climate:
    places: Places
    """The predictor's own, with its coordinates."""
    seasons: Seasons
    mean: Floats
    variance: Floats
    """(1 + seasons.size, cells) each: the coefficients of 1, and of the functions of the season."""
    amounts: Floats | None
    """(quarters, 1 + levels, cells): an amount's mean and quantiles in each quarter of the year."""
    middle: float
    """The average year of the record, or NaN without dates."""
    count: int
    persistence: float
    """The usual correlation of successive anomalies."""

    @classmethod
    def of(
        cls,
        places: Places,
        values: Floats,
        when: Floats,
        skewed: bool,
        seasons: Seasons | None = None,
    ) -> "Climate":
        """By least squares, about any trend. Another model's takes the training's `seasons`."""
        seasons = seasons or Seasons.of(when, 2)
        cycle, trend = _cycle(seasons, when), _slow_functions(when)
        design = np.hstack([cycle, (trend - trend.mean(axis=0))[:, 1:]])
        coefficients = np.where(_determined(design, values), _least_squares(design, values), np.nan)
        anomalies = values - design @ coefficients
        variance = _least_squares(cycle, anomalies**2)
        some = np.nan_to_num(anomalies[:, :: values.shape[1] // 200 + 1])
        persistence = np.sum(some[1:] * some[:-1]) / (np.sum(some**2) + 1e-300)
        amounts = None
        if skewed:
            quarters = _quarters(seasons, when)
            amounts = np.array([_amounts(values[quarters == k]) for k in range(quarters.max() + 1)])
        mean, middle = coefficients[: cycle.shape[1]], float(when[:, 0].mean())
        return cls(
            places, seasons, mean, variance, amounts, middle, len(values), float(persistence)
        )

    def only(self, cells: Ints) -> "Climate":
        amounts = None if self.amounts is None else self.amounts[..., cells]
        mean, variance = self.mean[:, cells], self.variance[:, cells]
        return replace(self, mean=mean, variance=variance, amounts=amounts)

    def moments(self, when: Floats) -> tuple[Floats, Floats]:
        """The mean and the sd at these times."""
        cycle = _cycle(self.seasons, when)
        variance = np.maximum(cycle @ self.variance, _LEAST_VARIANCE * np.abs(self.variance[0]))
        return cycle @ self.mean, np.sqrt(variance)

    def departure(self, values: Floats, when: Floats) -> float | None:
        """How many sds the average of these values lies from the training's, at a typical cell;
        or None if that is within three standard errors and the usual drift."""
        covered = self.seasons.covers(when) | np.isnan(when[:, 0])
        mean, sd = self.moments(when[covered])
        scores = (values[covered] - mean) / np.where(sd > 0, sd, np.nan)
        counts = (~np.isnan(scores)).sum(axis=0)
        if counts.max() < _FEWEST_VALUES:
            return None
        size = np.median(np.abs(np.nansum(scores, axis=0)[counts > 0] / counts[counts > 0]))
        rho = np.clip(self.persistence, 0, 0.99)
        variance = (1 + rho) / (1 - rho) * (1 / counts.max() + 1 / self.count)
        return float(size) if size**2 > _USUAL_DRIFT**2 + 9 * variance else None

    def adjusted(self, model: "Climate", values: Floats, when: Floats, unit: float) -> Floats:
        """Some values of a `model`, one of whose units is `unit` of the training's."""
        if self.amounts is not None:
            return self._adjusted_amounts(model, values.clip(min=0), when)
        (mean, sd), (own_mean, own_sd) = self.moments(when), model.moments(when)
        anomalies, slow = values - own_mean, _slow_functions(when)
        if np.ptp(when[:, 0]) >= _SHORTEST_TREND:  # seasons may change by different amounts
            slow = (slow[:, :, None] * _cycle(self.seasons, when)[:, None]).reshape(len(slow), -1)
        change = slow @ _least_squares(slow, anomalies)
        stretch = np.divide(
            sd, own_sd, out=np.zeros(sd.shape), where=own_sd > 1e-9 * np.abs(own_mean)
        )
        return mean + unit * change + stretch * (anomalies - change)

    def doubts(self, model: "Climate", values: Floats, when: Floats) -> Iterator[str]:
        """Why `adjusted` may be wrong for these values. Each is what a sentence says of a run."""
        given, (mean, sd) = ~np.isnan(values).all(axis=0), model.moments(when)
        level = np.nansum(mean + 0 * values, axis=0)
        if lost := np.count_nonzero(given & np.isnan(model.mean[0]) & ~np.isnan(self.mean[0])):
            yield (
                f"is NaN at {lost:,} cells, where the reference has too few values in some season. "
                "Fill the reference there, or let the fit fill those cells from their neighbours."
            )
        if not (usable := given & (sd[0] > 1e-9 * np.abs(mean[0]))).any():
            return
        total = np.nansum(values, axis=0)[usable]
        if self.amounts is None or model.amounts is None:
            changes = np.abs(total - level[usable]) / np.nansum(sd + 0 * values, axis=0)[usable]
            wild = np.median(changes) > _WILD_SDS
        else:
            ratio = total.sum() / (level[usable].sum() + 1e-300)
            wild = len(values) >= _WILD_COUNT and not 1 / _WILD_RATIO < ratio < _WILD_RATIO
            count = min(len(self.amounts), len(model.amounts))
            ours, theirs = (
                _wet_shares(x.amounts[:count]) for x in (self, model) if x.amounts is not None
            )
            if dry := np.count_nonzero(((theirs < ours / 2 - _FEW_DAYS) & given).any(axis=0)):
                yield (
                    f"keeps too few wet days at {dry:,} cells, where in some season the reference "
                    "has under half those of the training. Their amounts are too heavy, or else 0."
                )
        if wild:
            yield "differs from its reference far more than a climate can. Check the units of both."

    def _adjusted_amounts(self, model: "Climate", values: Floats, when: Floats) -> Floats:
        assert self.amounts is not None and model.amounts is not None
        quarters, found = _quarters(self.seasons, when), np.empty(values.shape)
        floor = _DRY * model.mean[0].clip(min=0) + 1e-300
        for k in np.unique(quarters):
            rows = np.flatnonzero(quarters == k)
            ours, theirs = _nearest_quarter(self.amounts, k), _nearest_quarter(model.amounts, k)
            slow = _slow_functions(when[rows])
            trend = (slow @ _least_squares(slow, values[rows])).clip(min=0)
            # A change from next to no rain has no ratio.
            ratio = np.where(theirs[0] < floor, 1.0, (trend + floor) / (theirs[0] + floor))
            each = zip((values[rows] / ratio).T, theirs[1:].T, ours[1:].T, strict=True)
            mapped = ratio * np.column_stack([_quantile_map(*cell) for cell in each])
            # Quantiles alone would miss the mean a little, and so bend the change in it.
            wanted, got = np.nansum(ratio + 0 * mapped, axis=0) * ours[0], np.nansum(mapped, axis=0)
            found[rows] = mapped * np.divide(wanted, got, out=np.zeros(got.shape), where=got > 0)
        return found


def _cycle(seasons: Seasons, when: Floats) -> Floats:
    return np.column_stack([np.ones(len(when)), seasons(when)])


def _slow_functions(when: Floats) -> Floats:
    """A linear spline in time, which for a short record is a constant. They add up to 1.

    Replicates that have no dates count as evenly spaced, and have a straight trend.
    """
    years = when[:, 0]
    if np.isnan(years).any():
        years = np.linspace(0, _KNOT_YEARS * (len(when) >= 3 * _FEWEST_VALUES), len(when))
    if np.ptp(years) < _SHORTEST_TREND:
        return np.ones((len(when), 1))
    pieces = int(np.ceil(np.ptp(years) / _KNOT_YEARS))
    position = (years - years.min()) / np.ptp(years) * pieces
    return (1 - np.abs(position[:, None] - np.arange(pieces + 1))).clip(min=0)


def _least_squares(design: Floats, values: Floats) -> Floats:
    """(p, cells), each on the rows in which it has a value. NaN at a cell that has none."""
    seen, found = ~np.isnan(values), np.full((design.shape[1], values.shape[1]), np.nan)
    whole = seen.all(axis=0)
    found[:, whole] = np.linalg.pinv(design, rcond=1e-6) @ values[:, whole]
    if len(gappy := np.flatnonzero(~whole & seen.any(axis=0))):
        products = design[:, :, None] * design[:, None]
        grams = np.tensordot(1.0 * seen[:, gappy], products, (0, 0))
        moments = np.nan_to_num(values[:, gappy]).T @ design
        inverses = np.linalg.pinv(grams, rcond=1e-8, hermitian=True)
        found[:, gappy] = np.einsum("npq,nq->pn", inverses, moments)
    return found


def _determined(design: Floats, values: Floats) -> Bools:
    """The cells whose fit, over all the times, has less variance than one value has."""
    seen, axes = ~np.isnan(values), scipy.linalg.orth(design, rcond=1e-6)
    determined = seen.all(axis=0)
    if len(gappy := np.flatnonzero(~determined)):
        grams = np.tensordot(1.0 * seen[:, gappy], axes[:, :, None] * axes[:, None], (0, 0))
        determined[gappy] = (1 / np.linalg.eigvalsh(grams).clip(min=1e-12)).sum(axis=1) <= len(axes)
    return determined


def _wet_shares(amounts: Floats) -> Floats:
    """(quarters, cells): the share of values that are no mere trace. NaN where it is not known."""
    dry = amounts[:, 1:] <= _DRY * amounts[:, :1]
    return 1 - (dry * _LEVELS[:, None]).max(axis=1) + 0 * amounts[:, 0]


def _quarters(seasons: Seasons, when: Floats) -> Ints:
    """0 for December to February, and so on; or 0 for all, if the seasons are not told apart."""
    if not (len(seasons.phases[0]) and seasons.size):
        return np.zeros(len(when), int)
    return np.searchsorted(_QUARTERS, when[:, 0] % 1) % 4


def _amounts(values: Floats) -> Floats:
    """The mean, and then the quantiles. They are NaN at a cell with too few values."""
    counts = (~np.isnan(values)).sum(axis=0)
    if counts.max() < _FEWEST_VALUES:
        return np.full((1 + len(_LEVELS), values.shape[1]), np.nan)
    ordered, position = np.sort(values.clip(min=0), axis=0), np.outer(_LEVELS, counts - 1).clip(0)
    low, high = (
        np.take_along_axis(ordered, f(position).astype(int), axis=0) for f in (np.floor, np.ceil)
    )
    mean = np.nansum(ordered, axis=0) / counts.clip(min=1)
    found = np.vstack([mean, low + (high - low) * (position % 1)])
    return np.where(counts >= _FEWEST_VALUES, found, np.nan)


def _nearest_quarter(amounts: Floats, quarter: int) -> Floats:
    known = np.flatnonzero(~np.isnan(amounts[:, 0]).all(axis=1))
    if not len(known):
        return amounts[0]
    return amounts[known[np.argmin(np.abs((known - quarter + 2) % 4 - 2))]]


def _quantile_map(values: Floats, theirs: Floats, ours: Floats) -> Floats:
    """A dry value stays dry. Beyond the greatest quantile, the ratio there holds. If they have
    no wet value, or too few values, there is no map, and the result is unchanged or NaN.
    """
    if not theirs[-1] > 0:
        return values + theirs[-1]
    wet = theirs > 0
    mapped = np.interp(values, np.append(0, theirs[wet]), np.append(0, ours[wet]))
    return np.where(values > theirs[-1], values * ours[-1] / theirs[-1], mapped)
