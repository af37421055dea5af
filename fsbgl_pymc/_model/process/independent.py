"""Fields that are independent of each other, and may be calm or stormy.

With a volatility w, a field's covariance is the law's times a factor v, which is inverse gamma
with mean 1 and variance w. The field is then a multivariate Student t with nu = 4 + 2 / w degrees
of freedom. Given n values whose y' C^-1 y is q, v has the mean (nu - 2 + q) / (nu - 2 + n).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from ..._algebra import Likelihood, leave_one_out_errors
from ..._types import Bools, Floats, Ints
from ..predictive import STRATA, Gaussian, variance_strata
from .contract import Anomalies, Lasting, Timing, add_lasting
from .kriging import Kriging, Simulator, SpatialLaw
from .queries import Query

BATCH_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class IndependentLaw:
    spatial: SpatialLaw
    volatility: float
    phi = 0.0

    @property
    def degrees(self) -> float:
        """nu."""
        return 4 + 2 / self.volatility if self.volatility else np.inf

    def condition(self, values: Floats, leverage: Floats, timing: Timing | None) -> Anomalies:
        return IndependentFields(self, values, leverage, timing)

    def in_series(self, missing: Bools, timing: Timing | None) -> None:
        return None

    def is_costly(self, missing: Bools) -> bool:
        return False


class IndependentFields:
    """The `Anomalies` of an `IndependentLaw`. Only the wanted fields matter."""

    def __init__(
        self, law: IndependentLaw, values: Floats, leverage: Floats, timing: Timing | None
    ) -> None:
        self._law, self._wanted = law, slice(None) if timing is None else timing.wanted
        self._values, self._rows = values[:, self._wanted], np.arange(len(leverage))[self._wanted]
        self._all_values, self._missing = values, np.isnan(self._values[0])
        self._counts = (~self._missing).sum(axis=1)
        self._inflation = 1 + (leverage[self._wanted] ** 2).sum(axis=1)

    @cached_property
    def _kriging(self) -> Kriging:
        return self._law.spatial.kriging(self._missing)

    def _factor(self, squares: Floats, counts: Floats) -> Floats:
        """The mean of v times the inflation, from the q and the n of each field."""
        if not self._law.volatility:
            return self._inflation
        prior = self._law.degrees - 2
        return (prior * self._inflation + squares) / (prior + counts)

    def predict(self, values: Floats, query: Query) -> Floats:
        size, missing = query.size(len(self._law.spatial.layout.targets)), self._missing
        if missing.all():
            return np.zeros((len(values), len(missing), size))
        if values.shape[1] > 1:
            values = values[:, self._wanted]
        elif (missing == missing[0]).all():  # one field stands for all
            missing = missing[:1]
        values = np.where(missing, np.nan, values)
        kriged = self._kriging(values.reshape(-1, values.shape[-1]), query)
        return kriged.mean.reshape(*values.shape[:2], size)

    def moments(self, query: Query) -> Gaussian:
        copies, count, sites = self._values.shape
        mean, latent, squares = self._kriging(self._values.reshape(-1, sites), query, True)
        factor = self._factor(squares.reshape(copies, count).mean(axis=0), self._counts)
        return Gaussian(
            mean.reshape(copies, count, -1),
            latent[:count],
            query.of_noise(self._law.spatial.target_noise),
            factor[:, None],
            degrees=self._law.degrees + self._counts[:, None] if self._law.volatility else None,
        )

    @cached_property
    def _squares(self) -> Floats:
        """q, (S, N)."""
        return self._squares_of(self._values)

    def _squares_of(self, fields: Floats) -> Floats:
        if self._missing.all():
            return np.zeros(fields.shape[:2])
        values = fields.reshape(-1, fields.shape[-1])
        squares = np.empty(len(values))
        for batch, _ in self._kriging.batches(values):
            squares[batch.rows] = np.einsum("ik,ik->k", batch.values, batch.solved)
        return squares.reshape(fields.shape[:2])

    def squares_of(self, fields: Floats) -> Floats:
        """(N,): the mean q of other (S, N, n) values with these gaps, under the inflated law."""
        return self._squares_of(fields).mean(axis=0) / self._inflation

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        """By Matheron's rule: what kriging misses of an unconditional draw."""
        rngs, layout = [rngs[row] for row in self._rows], self._law.spatial.layout
        count, size = len(turns), len(layout.targets)
        out = np.empty((count, len(rngs), size))
        step = max(1, BATCH_VALUES // (count * (size + len(layout.sites))))
        for rows in (slice(start, start + step) for start in range(0, len(rngs), step)):
            sample = self.simulate(count, rngs[rows])
            add_lasting(sample, lasting, slice(None), self._rows[rows])
            out[:, rows] = sample.latent if latent else sample.latent + sample.noise
            if not self._missing[rows].all():
                seen = np.where(self._missing[rows], np.nan, sample.observed)
                kriged = self._kriging(seen.reshape(-1, seen.shape[-1]))
                out[:, rows] -= kriged.mean.reshape(count, -1, size)
        if self._law.volatility:
            factors = self._factor(self._squares[turns], self._counts) / self._inflation
            strata = variance_strata(self._law.degrees + self._counts)
            drawn = np.array([rng.integers(STRATA, size=count) for rng in rngs]).T
            out *= np.sqrt(factors * np.take_along_axis(strata, drawn, axis=0))[..., None]
        return out

    @cached_property
    def simulate(self) -> Simulator:
        return self._law.spatial.sampler()

    def leave_one_out(self) -> tuple[Floats, Floats]:
        kriging, used, values = self._kriging, self._kriging.used, self._values[-1]
        likelihood = Likelihood(kriging.system, self._missing[:, used])
        errors, sds = np.full((2, *values.shape), np.nan)
        found = leave_one_out_errors(likelihood, kriging.terms, values[:, used])
        errors[:, used], sds[:, used] = found
        others = self._squares[-1] - (errors / sds).T ** 2 if self._law.volatility else np.array(0)
        factor = self._factor(others, self._counts - 1)
        return errors, sds * np.sqrt(np.atleast_2d(factor)).T

    def log_density(self) -> Floats:
        kriging, used, counts = self._kriging, self._kriging.used, self._counts
        likelihood = Likelihood(kriging.system, self._missing[:, used])
        gaussian = likelihood.evaluate(kriging.terms, self._values[0][:, used]).log_density
        squares, nu = self._squares[0], self._law.degrees
        density = gaussian + squares / 2 - counts * np.log(self._inflation) / 2
        if not self._law.volatility:
            return density - squares / self._inflation / 2
        density += gammaln((nu + counts) / 2) - gammaln(nu / 2) - counts * np.log(nu / 2 - 1) / 2
        return density - (nu + counts) * np.log1p(squares / self._inflation / (nu - 2)) / 2
