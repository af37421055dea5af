"""The kinds of mean: given, empirical, and a regression. The first two may have a cycle."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .._aliases import MapLike
from .._data import Fields, Places
from .._maps.maps import Constant, Coordinate, Design, Map, Regression, field_map
from .._types import Floats
from .cycles import (
    Climatology,
    Cycle,
    Harmonics,
    Seasonal,
    climatology,
    coverage_notes,
    fit_harmonics,
    harmonics_of,
)
from .spread import SpreadCycle
from .values import MeanValues

MeanLike = Literal["empirical", "constant"] | MapLike | Regression | Seasonal


@dataclass(frozen=True, eq=False)
class GivenMean:
    map: Map
    cycle: Cycle | None = None

    def at(self, places: Places, observed: bool = True) -> MeanValues:
        climatology = (
            ()
            if self.cycle is None
            else (Climatology(self.cycle, places.points[:, :2], places.geometry),)
        )
        return MeanValues(self.map(places), varying=climatology)

    def describe(self) -> str:
        if self.cycle is not None:
            return self.cycle.design.describe()
        return f"{self.map.value:g}" if isinstance(self.map, Constant) else "a given map"


@dataclass(frozen=True, eq=False)
class EmpiricalMean:
    """Each training place's average over the replicates; NaN where it has no data."""

    values: Floats
    count: float
    """The usual number of values in an average; with a cycle, for each coefficient."""
    cycle: Cycle | None = None
    spread: SpreadCycle | None = None
    """With it, the `design` and the `departures` are divided by each field's factor on the sd."""
    covariance: Floats | None = None
    """That of a place's coefficients, if they come from a longer record than the fields at hand."""

    def describe(self) -> str:
        if self.cycle is not None:
            spread = "" if self.spread is None else f"; {self.spread.describe()}"
            return f"a level with {self.cycle.design.describe()}, at each place{spread}"
        return "empirical"

    def design(self, fields: Fields) -> Floats:
        """(N, p): 1, and any functions of the date."""
        dates = [self.cycle.design(fields.replicates, "the fields")] if self.cycle else []
        return np.column_stack([np.ones(len(fields.values)), *dates]) / self.sd_factors(fields)

    def sd_factors(self, fields: Fields) -> Floats:
        """(N, 1)."""
        if self.cycle is None or self.spread is None:
            return np.ones((len(fields.values), 1))
        return self.spread(self.cycle.design(fields.replicates, "the fields"))

    def sampling_covariance(self, fields: Fields) -> Floats:
        """(X'X)^-1 for independent fields, averaged over the places and their gaps."""
        if self.cycle is None:
            return np.array([[1 / self.count]])
        design, seen = self.design(fields), ~np.isnan(fields.values[:, ~np.isnan(self.values)])
        grams = seen.T @ (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        return np.linalg.inv(grams.reshape(-1, *2 * design.shape[1:])).mean(axis=0)


@dataclass(frozen=True, eq=False)
class RegressionMean:
    design: Design
    coefficients: Floats
    covariance: Floats
    cycle = None

    def at(self, places: Places, observed: bool = True) -> MeanValues:
        design = self.design(places)
        loadings = design @ np.linalg.cholesky(self.covariance)
        return MeanValues(design @ self.coefficients, loadings.T)

    def in_training(self, fields: Fields) -> Floats:
        return self.design(fields.places) @ self.coefficients

    def describe(self) -> str:
        count = len(self.design.covariates)
        subject = f"a regression on {count} covariate{'s' * (count > 1)}" if count else "a constant"
        return f"{subject}, by generalised least squares"

    def extrapolation(self, fields: Fields) -> "Extrapolation":
        named = zip(self.design.covariates, self.natural()[0][1:], strict=True)
        slopes = {x.name: slope for x, slope in named if isinstance(x, Coordinate)}
        places, seen = fields.places, ~np.isnan(fields.values).all(axis=0)
        each = [slopes.get(one.name, 0.0) for one in places.terrain]
        return Extrapolation(places.points[seen, 2:], np.array(each))

    def natural(self) -> tuple[Floats, Floats]:
        """The intercept and slopes for the covariates as they were given, and their covariance."""
        change = np.diag(np.append(1.0, 1 / self.design.spread))
        change[0, 1:] = -self.design.centre / self.design.spread
        return change @ self.coefficients, change @ self.covariance @ change.T


@dataclass(frozen=True, eq=False)
class Extrapolation:
    """What is not known of a mean beyond the training range of its terrain maps.

    A slope need not hold there, as above an inversion. Its error grows with the distance, until
    one range beyond the data it is as large as the slope itself.
    """

    terrain: Floats
    """(n, T), at the places that had data."""
    slopes: Floats

    def at(self, places: Places, observed: bool = True) -> MeanValues:
        low, high, heights = self.terrain.min(0), self.terrain.max(0), places.points[:, 2:]
        beyond = np.nan_to_num([low - heights, heights - high]).clip(min=0)
        errors = np.abs(self.slopes) * beyond * np.minimum(beyond / (high - low), 1)
        return MeanValues(loadings=np.vstack(errors.mT))


MeanEstimate = GivenMean | EmpiricalMean | RegressionMean


def first_mean(
    spec: MeanLike, fields: Fields, time: str | None = None
) -> tuple[MeanEstimate, list[str]]:
    """The mean before any covariance is known, and anything that the user should be told."""
    places, values, notes = fields.places, fields.values, list[str]()
    if isinstance(spec, Seasonal):
        level, cycle, count = fit_harmonics(harmonics_of(spec, fields.replicates, time), fields)
        assert isinstance(cycle.design, Harmonics)
        return EmpiricalMean(level, count, cycle), coverage_notes(cycle.design, fields.replicates)
    if (by_date := climatology(spec, fields, time)) is not None:
        return GivenMean(Constant(0.0), by_date), notes
    counts = (~np.isnan(values)).sum(axis=0)
    seen = counts > 0
    average = np.nansum(values, axis=0) / np.where(seen, counts, np.nan)
    if isinstance(spec, str) and spec == "empirical":
        if np.median(counts[seen]) >= 2:
            return EmpiricalMean(average, float(1 / np.mean(1 / counts[counts > 1]))), notes
        spec = "constant"
        notes.append("One replicate has no empirical mean, so a constant mean was estimated.")
    if isinstance(spec, str) and spec == "constant":
        spec = Regression()
    if isinstance(spec, str) and spec not in places.coords:
        raise ValueError(
            f"`mean` must be 'empirical', 'constant', a number, a field, a Regression or a "
            f"Seasonal, not {spec!r}."
        )
    if not isinstance(spec, Regression):
        return GivenMean(field_map(spec, fields, "the mean")), notes
    own = [x for x in spec.covariates if isinstance(x, str)]
    terrain = [one.name for one in places.terrain if one.name not in own]
    design = Design.of(Regression(*spec.covariates, *terrain), places, seen)
    coefficients = np.linalg.lstsq(design(places)[seen], average[seen], rcond=None)[0]
    return RegressionMean(design, coefficients, np.zeros((len(coefficients),) * 2)), notes


def with_spread(mean: EmpiricalMean, fields: Fields, spread: SpreadCycle) -> EmpiricalMean:
    """A seasonal mean, fitted again with each field weighted by its season's precision."""
    harmonics = mean.cycle and mean.cycle.design
    assert isinstance(harmonics, Harmonics)
    sds = spread(harmonics(fields.replicates, "the fields"))
    level, cycle, count = fit_harmonics(harmonics, fields, sds)
    return EmpiricalMean(level, count, cycle, spread)


def departures(mean: MeanEstimate, fields: Fields) -> Floats:
    """The training fields less their mean, and without any cycle in their variance."""
    if isinstance(mean, RegressionMean):
        return fields.values - mean.in_training(fields)
    values = fields.values if mean.cycle is None else fields.values - mean.cycle.in_training(fields)
    if isinstance(mean, GivenMean):
        return values - mean.map(fields.places)
    values = values - mean.values
    return values if mean.spread is None else values / mean.sd_factors(fields)


def anomalies(mean: MeanEstimate, fields: Fields) -> tuple[Floats, float]:
    """The fields less their mean, and how much each of them counts.

    An empirical mean uses up a replicate. The anomalies are stretched back to the fields'
    variance and each counts (N - 1) / N, which without gaps is the restricted likelihood.
    """
    if not isinstance(mean, EmpiricalMean) or mean.covariance is not None:
        return departures(mean, fields), 1.0
    counts = (~np.isnan(fields.values)).sum(axis=0)
    spent = 1 if mean.cycle is None else 1 + len(mean.cycle.maps)
    stretch = np.sqrt(counts / np.where(counts > spent, counts - spent, np.nan))
    return departures(mean, fields) * stretch, 1 - 1 / mean.count
