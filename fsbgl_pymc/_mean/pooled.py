"""A mean on the scale of a link, whose maps were pooled over places by a Gaussian process."""

from dataclasses import dataclass, field

from .._data import Fields
from .._types import Floats
from .cycles import Cycle
from .estimates import RegressionMean


@dataclass(frozen=True, eq=False)
class PooledMean(RegressionMean):
    """A regression, a level at each place about it, and perhaps a cycle.

    A place with few counts has no level of its own to speak of, and borrows its neighbours'.
    """

    level: Floats
    """(n,), with NaN where a place had no data; or empty, if places do not recur."""
    cycle: Cycle | None = field()  # type: ignore[assignment]
    """Its maps are the departures from `common`, as `level` is from the regression."""
    common: Floats
    """(q,): the cycle's coefficients, on average over all places."""
    slope_errors: Floats
    map_errors: Floats
    """(p, coefficients + q) and (p, 1 + q, n): together, a root of the posterior covariance."""

    def in_training(self, fields: Fields) -> Floats:
        mean = super().in_training(fields) + (self.level if self.level.size else 0.0)
        if self.cycle is None:
            return mean
        maps = self.common[:, None] + (self.cycle.maps if self.level.size else 0.0)
        return mean + self.cycle.design(fields.replicates, "the fields") @ maps

    def describe(self) -> str:
        count = len(self.design.covariates)
        parts = [f"a regression on {count} covariate{'s' * (count > 1)}"] * bool(count)
        parts += ["a level"] + ([] if self.cycle is None else [self.cycle.design.describe()])
        where = "at each place, pooled by a Matern process" if self.level.size else "for all places"
        return f"{' and '.join(parts)}, {where}"
