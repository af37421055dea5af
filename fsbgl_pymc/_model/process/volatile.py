"""Several variables, each of which may be calm or stormy on its own, as rain is beside warmth.

Each variable has the Student t law of `independent`, and its factor is judged from its own given
values. The fields are divided by those factors, and then conditioned as Gaussian ones. That is
exact for variables that are not linked. For others it leaves out what one says of another's factor.
"""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._types import Bools, Floats, Ints
from ..predictive import STRATA, Gaussian, variance_strata
from .contract import Anomalies, Lasting, Law, Timing
from .independent import IndependentLaw
from .kriging import Simulator, SpatialLaw
from .queries import Query
from .scaled import ScaledFields

Volatility: TypeAlias = float | tuple[float, ...]
"""The variance, across fields, of a factor on the covariance; or that of each variable's."""
_STEADY = 1e9
"""The degrees of freedom of a variable whose fields are all alike."""


def independent_law(spatial: SpatialLaw, volatility: Volatility) -> Law:
    if not isinstance(volatility, tuple):
        return IndependentLaw(spatial, volatility)
    return (
        VolatileLaw(spatial, 0.0, volatility) if any(volatility) else IndependentLaw(spatial, 0.0)
    )


@dataclass(frozen=True, eq=False)
class VolatileLaw(IndependentLaw):
    volatilities: tuple[float, ...] = ()

    def condition(self, values: Floats, leverage: Floats, timing: Timing | None) -> Anomalies:
        return _VolatileFields(self, values, leverage, timing)


class _VolatileFields:
    def __init__(
        self, law: VolatileLaw, values: Floats, leverage: Floats, timing: Timing | None
    ) -> None:
        layout, shape = law.spatial.layout, (values.shape[1], len(law.volatilities))
        self._law, self._values, self._leverage = law, values, leverage
        self._wanted = slice(None) if timing is None else timing.wanted
        self._sites, self._targets = map(
            layout.sites.geometry.variable_of, (layout.sites.points, layout.targets)
        )
        self._factors, self._degrees = np.ones(shape), np.full(shape, _STEADY)
        for k in np.flatnonzero(law.volatilities).tolist():
            alone = IndependentLaw(law.spatial, law.volatilities[k])
            self._factors[:, k], self._degrees[:, k] = alone.judged(self._only(k), leverage)
        sds, steady = np.sqrt(self._factors), IndependentLaw(law.spatial, 0.0)
        divided, seen = steady.condition(values / sds[:, self._sites], leverage, timing), self._seen
        known = sds[:, self._sites], sds[self._wanted], self._targets, seen
        self._scaled = ScaledFields(divided, *known)

    @property
    def _seen(self) -> Bools:
        return ~np.isnan(self._values[0])

    def _only(self, variable: int) -> Floats:
        return np.where(self._sites == variable, self._values, np.nan)

    @property
    def simulate(self) -> Simulator:
        return self._scaled.simulate

    def predict(self, values: Floats, query: Query) -> Floats:
        return self._scaled.predict(values, query)

    def moments(self, query: Query) -> Gaussian:
        degrees = self._degrees[self._wanted][:, query.variables(self._targets)]
        return replace(self._scaled.moments(query), degrees=degrees)

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        errors, degrees = self._scaled.errors(turns, latent, rngs, lasting), self._degrees
        own = [rngs[row] for row in np.arange(len(rngs))[self._wanted]]
        drawn = np.stack([x.integers(STRATA, size=(len(turns), degrees.shape[1])) for x in own], 1)
        factors = np.take_along_axis(variance_strata(degrees[self._wanted]), drawn, axis=0)
        return errors * np.sqrt(factors)[..., self._targets]

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """A value's own square is taken out of the factor on its sd."""
        errors, sds = self._scaled.leave_one_out()
        rest = self._degrees[:, self._sites] - 2
        others = np.maximum(rest - (errors / sds) ** 2, 1.0)
        return errors, sds * np.sqrt(others / (rest - 1))

    def log_density(self) -> Floats:
        """That of the divided fields, with each variable's own density as it is alone."""
        density, spatial = self._scaled.log_density(), self._law.spatial
        for k in np.flatnonzero(self._law.volatilities).tolist():
            own, counts = self._only(k), self._seen[:, self._sites == k].sum(axis=1)
            if not counts.any():
                continue
            alone, steady = (IndependentLaw(spatial, x) for x in (self._law.volatilities[k], 0.0))
            sds = np.sqrt(self._factors[:, [k]])
            density += alone.condition(own, self._leverage, None).log_density()
            density -= steady.condition(own / sds, self._leverage, None).log_density()
            density += counts * np.log(sds[:, 0])
        return density
