"""The three kinds of mean: given, empirical, and a regression."""

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from .._aliases import MapLike
from .._data import Fields, Places
from .._types import Floats, Ints
from .maps import Constant, Design, Map, Regression, field_map

MeanLike = Literal["empirical", "constant"] | MapLike | Regression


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

    def at(self, places: Places) -> MeanValues:
        return MeanValues(self.map(places))

    def describe(self) -> str:
        return f"{self.map.value:g}" if isinstance(self.map, Constant) else "a given map"


@dataclass(frozen=True, eq=False)
class EmpiricalMean:
    """Each training place's average over the replicates; NaN where it has no data."""

    values: Floats
    count: float
    """The usual number of values in an average."""

    def describe(self) -> str:
        return "empirical"


@dataclass(frozen=True, eq=False)
class RegressionMean:
    design: Design
    coefficients: Floats
    covariance: Floats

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


def first_mean(spec: MeanLike, fields: Fields) -> tuple[Mean, list[str]]:
    """The mean before any covariance is known, and anything that the user should be told."""
    places, values, notes = fields.places, fields.values, list[str]()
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
            f"`mean` must be 'empirical', 'constant', a number, a field or a Regression, "
            f"not {spec!r}."
        )
    if not isinstance(spec, Regression):
        return GivenMean(field_map(spec, fields, "the mean")), notes
    own = [x for x in spec.covariates if isinstance(x, str)]
    terrain = [one.name for one in places.terrain if one.name not in own]
    design = Design.of(Regression(*spec.covariates, *terrain), places, seen)
    coefficients = np.linalg.lstsq(design(places)[seen], average[seen], rcond=None)[0]
    return RegressionMean(design, coefficients, np.zeros((len(coefficients),) * 2)), notes


def anomalies(mean: Mean, fields: Fields) -> tuple[Floats, float]:
    """The fields less their mean, and how much each of them counts.

    An empirical mean uses up a replicate. The anomalies are stretched back to the fields'
    variance and each counts (N - 1) / N, which without gaps is the restricted likelihood.
    """
    if isinstance(mean, GivenMean):
        return fields.values - mean.map(fields.places), 1.0
    if isinstance(mean, RegressionMean):
        return fields.values - mean.design(fields.places) @ mean.coefficients, 1.0
    counts = (~np.isnan(fields.values)).sum(axis=0)
    stretch = np.sqrt(counts / np.where(counts > 1, counts - 1, np.nan))
    return (fields.values - mean.values) * stretch, 1 - 1 / mean.count
