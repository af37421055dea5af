"""Fields whose sds have known factors, as those of winter and of summer may."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Bools, Floats, Ints
from ..predictive import Gaussian
from .contract import Anomalies, Lasting
from .kriging import Simulator
from .queries import POINTS, Query


@dataclass(frozen=True, eq=False)
class ScaledFields:
    """The `Anomalies` of fields that follow a law once each is divided by its factor."""

    divided: Anomalies
    factors: Floats
    """(N, 1 or n), at the sites."""
    wanted: Floats
    """(W, variables): those of the wanted fields."""
    variables: Ints
    """That of each target."""
    seen: Bools

    def _for(self, query: Query) -> Floats:
        several = self.wanted.shape[1] > 1
        return self.wanted[:, query.variables(self.variables)] if several else self.wanted

    @property
    def simulate(self) -> Simulator:
        return self.divided.simulate

    def predict(self, values: Floats, query: Query) -> Floats:
        return self._for(query) * self.divided.predict(values / self.factors, query)

    def moments(self, query: Query) -> Gaussian:
        found, sds = self.divided.moments(query), self._for(query)
        return replace(found, mean=sds * found.mean, factor=sds**2 * found.factor)

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        return self._for(POINTS) * self.divided.errors(turns, latent, rngs, lasting)

    def leave_one_out(self) -> tuple[Floats, Floats]:
        errors, sds = self.divided.leave_one_out()
        return self.factors * errors, self.factors * sds

    def log_density(self) -> Floats:
        return self.divided.log_density() - (self.seen * np.log(self.factors)).sum(axis=1)
