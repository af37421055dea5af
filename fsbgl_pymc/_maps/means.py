"""The kinds of mean: given, empirical, and a regression. The first two may have a cycle."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from .._aliases import MapLike
from .._data import Fields, Places
from .._types import Floats, Ints
from .cycles import Cycle, Harmonics, Seasonal, climatology, coverage_notes, fit_seasonal
from .maps import Constant, Design, Map, Regression, field_map

MeanLike = Literal["empirical", "constant"] | MapLike | Regression | Seasonal


class MeanError(Protocol):
    """The error of a mean that had to be kriged to the places `index`, among m."""

    index: Ints
    variance: Floats

    def variance_of_sums(self, weights: Floats) -> Floats:
        """For each row of the (k, m) weights."""

    def draw(self, draws: int, rngs: list[np.random.Generator]) -> Floats:
        """(draws, generators, len(index))."""


@dataclass(frozen=True, eq=False)
class MeanValues:
    """A mean at some places, and what is not known of it there."""

    values: Floats
    loadings: Floats | None = None
    """(p, n): what one standard error in each direction of a regression adds."""
    error: MeanError | None = None


@dataclass(frozen=True, eq=False)
class GivenMean:
    map: Map
    cycle: Cycle | None = None

    def at(self, places: Places) -> MeanValues:
        return MeanValues(self.map(places))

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

    def describe(self) -> str:
        if self.cycle is not None:
            return f"a level with {self.cycle.design.describe()}, at each place"
        return "empirical"


@dataclass(frozen=True, eq=False)
class RegressionMean:
    design: Design
    coefficients: Floats
    covariance: Floats
    cycle = None

    def at(self, places: Places) -> MeanValues:
        design = self.design(places)
        loadings = design @ np.linalg.cholesky(self.covariance)
        return MeanValues(design @ self.coefficients, loadings.T)

    def describe(self) -> str:
        count = len(self.design.covariates)
        subject = f"a regression on {count} covariate{'s' * (count > 1)}" if count else "a constant"
        return f"{subject}, by generalised least squares"

    def natural(self) -> tuple[Floats, Floats]:
        """The intercept and slopes for the covariates as they were given, and their covariance."""
        change = np.diag(np.append(1.0, 1 / self.design.spread))
        change[0, 1:] = -self.design.centre / self.design.spread
        return change @ self.coefficients, change @ self.covariance @ change.T


Mean = GivenMean | EmpiricalMean | RegressionMean


def first_mean(spec: MeanLike, fields: Fields, time: str | None = None) -> tuple[Mean, list[str]]:
    """The mean before any covariance is known, and anything that the user should be told."""
    places, values, notes = fields.places, fields.values, list[str]()
    if isinstance(spec, Seasonal):
        level, cycle, count = fit_seasonal(spec, fields, time)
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


def departures(mean: Mean, fields: Fields) -> Floats:
    """The training fields less their mean."""
    if isinstance(mean, RegressionMean):
        return fields.values - mean.design(fields.places) @ mean.coefficients
    values = fields.values if mean.cycle is None else fields.values - mean.cycle.in_training(fields)
    return values - (mean.map(fields.places) if isinstance(mean, GivenMean) else mean.values)


def anomalies(mean: Mean, fields: Fields) -> tuple[Floats, float]:
    """The fields less their mean, and how much each of them counts.

    An empirical mean uses up a replicate. The anomalies are stretched back to the fields'
    variance and each counts (N - 1) / N, which without gaps is the restricted likelihood.
    """
    if not isinstance(mean, EmpiricalMean):
        return departures(mean, fields), 1.0
    counts = (~np.isnan(fields.values)).sum(axis=0)
    spent = 1 if mean.cycle is None else 1 + len(mean.cycle.maps)
    stretch = np.sqrt(counts / np.where(counts > spent, counts - spent, np.nan))
    return departures(mean, fields) * stretch, 1 - 1 / mean.count
