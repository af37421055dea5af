"""Fields whose sds have known factors, as those of winter and of summer may."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Floats, Ints
from ..predictive import Gaussian
from .contract import Anomalies, Lasting, Law, Timing
from .kriging import Simulator
from .queries import Query


@dataclass(frozen=True, eq=False)
class ScaledFields:
    """The `Anomalies` of fields that follow a law once each is divided by its factor."""

    divided: Anomalies
    factors: Floats
    """(N, 1)."""
    wanted: Floats
    """Those of the W wanted fields."""
    counts: Ints
    """How many values each field has."""

    @classmethod
    def of(
        cls, law: Law, values: Floats, leverage: Floats, timing: Timing | None, factors: Floats
    ) -> "ScaledFields":
        divided = law.condition(values / factors, leverage / factors, timing)
        wanted = factors if timing is None else factors[timing.wanted]
        return cls(divided, factors, wanted, (~np.isnan(values[0])).sum(axis=1))

    @property
    def simulate(self) -> Simulator:
        return self.divided.simulate

    def predict(self, values: Floats, query: Query) -> Floats:
        return self.wanted * self.divided.predict(values / self.factors, query)

    def moments(self, query: Query) -> Gaussian:
        found = self.divided.moments(query)
        return replace(found, mean=self.wanted * found.mean, factor=self.wanted**2 * found.factor)

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        lasting = [replace(error, regressors=error.regressors / self.factors) for error in lasting]
        return self.wanted * self.divided.errors(turns, latent, rngs, lasting)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        errors, sds = self.divided.leave_one_out()
        return self.factors * errors, self.factors * sds

    def log_density(self) -> Floats:
        return self.divided.log_density() - self.counts * np.log(self.factors[:, 0])
