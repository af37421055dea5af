"""Several variables, each of which may be calm or stormy on its own, as rain is beside warmth.

Variable v is s_v times a Gaussian field, and s_v^2 has the inverse gamma law of `independent`. With
u = 1 / s and the products G_vw = y_v' C^-1 y_w, the posterior of u is proportional to

    prod u_v^(n_v + nu_v - 1) exp(-u' (G + diag(nu - 2)) u / 2).

Results divide the fields by the s at its peak, condition them as Gaussian ones, and give each
variable Student's t. Densities take Laplace's approximation. Both are exact for unlinked variables.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import TypeAlias

import numpy as np
from scipy.special import gammaln

from ..._types import Floats, Ints
from ..predictive import STRATA, Gaussian, variance_strata
from .contract import Anomalies, Lasting, Law, Timing
from .independent import IndependentFields, IndependentLaw
from .kriging import Simulator, SpatialLaw
from .queries import Query
from .scaled import ScaledFields

Volatility: TypeAlias = float | tuple[float, ...]
"""The variance, across fields, of a factor on the covariance; or that of each variable's."""
_MOST_STEPS, _MOST_COMPLETIONS = 50, 8
_STEADY = 1e12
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


def _peak(products: Floats, powers: Floats, start: Floats | None = None) -> Floats:
    """The (..., P) u that maximises sum(powers log u) - u' products u / 2, by Newton's method."""
    identity = np.eye(powers.shape[-1])
    u = np.sqrt(powers / np.einsum("...vv->...v", products)) if start is None else start
    for _ in range(_MOST_STEPS):
        slope = powers / u - (products @ u[..., None])[..., 0]
        step = np.linalg.solve(products + identity * (powers / u**2)[..., None], slope[..., None])
        u = u + (step := np.maximum(step[..., 0], -u / 2))
        if np.abs(step / u).max(initial=0) < 1e-10:
            break
    return u


class _VolatileFields:
    """Variables that have no volatility form one last group, whose factor is held at 1."""

    def __init__(
        self, law: VolatileLaw, values: Floats, leverage: Floats, timing: Timing | None
    ) -> None:
        layout, volatile = law.spatial.layout, np.flatnonzero(law.volatilities)
        self._steady, self._values, self._leverage = (
            IndependentLaw(law.spatial, 0.0),
            values,
            leverage,
        )
        self._wanted = slice(None) if timing is None else timing.wanted
        self._degrees = np.append(4 + 2 / np.array(law.volatilities)[volatile], _STEADY)
        self._group = np.full(len(law.volatilities), len(volatile))
        self._group[volatile] = np.arange(len(volatile))
        variable_of, seen = layout.sites.geometry.variable_of, ~np.isnan(values[0])
        self._sites, self._targets = (
            self._group[variable_of(layout.sites.points)],
            variable_of(layout.targets),
        )
        self._members = self._sites == np.arange(len(self._degrees))[:, None]
        self._counts = seen.astype(float) @ self._members.T
        self._products = self._products_of_groups() + np.diag(self._degrees - 2)
        self._sds = sds = 1 / _peak(self._products, self._counts + self._degrees - 2)
        divided = self._steady.condition(values / sds[:, self._sites], leverage, timing)
        wanted = sds[self._wanted][:, self._group]
        self._scaled = ScaledFields(divided, sds[:, self._sites], wanted, self._targets, seen)

    def _products_of_groups(self) -> Floats:
        """G, (N, groups, groups), from the squares of each group and of each two together."""
        size, values = len(self._members), self._values[:_MOST_COMPLETIONS]
        fields = IndependentFields(self._steady, values, self._leverage, None)
        found, present = (
            np.zeros((values.shape[1], size, size)),
            np.flatnonzero(self._counts.any(0)),
        )
        for v in present:
            found[:, v, v] = fields.squares_of(values * self._members[v])
        for v, w in combinations(present, 2):
            both = fields.squares_of(values * (self._members[v] | self._members[w]))
            found[:, v, w] = found[:, w, v] = (both - found[:, v, v] - found[:, w, w]) / 2
        return found

    @property
    def simulate(self) -> Simulator:
        return self._scaled.simulate

    def predict(self, values: Floats, query: Query) -> Floats:
        return self._scaled.predict(values, query)

    @property
    def _posterior_degrees(self) -> Floats:
        """(W, variables)."""
        return (self._degrees + self._counts)[self._wanted][:, self._group]

    def moments(self, query: Query) -> Gaussian:
        degrees = self._posterior_degrees[:, query.variables(self._targets)]
        return replace(self._scaled.moments(query), degrees=degrees)

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        errors = self._scaled.errors(turns, latent, rngs, lasting)
        own = [rngs[row] for row in np.arange(len(rngs))[self._wanted]]
        drawn = np.stack([x.integers(STRATA, size=(len(turns), len(self._group))) for x in own], 1)
        factors = np.take_along_axis(variance_strata(self._posterior_degrees), drawn, axis=0)
        return errors * np.sqrt(factors)[..., self._targets]

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """Each value is left out of the factors too. Its error is linear in each group's values."""
        given = (
            self._steady.condition(self._values * x, self._leverage, None) for x in self._members
        )
        each, (sds, *_) = zip(*(x.leave_one_out() for x in given), strict=True)
        parts, errors = np.nan_to_num(np.stack(each, axis=-1) / sds[..., None]), 0 * sds
        for row, z in enumerate(parts):
            powers = self._counts[row] + self._degrees - 2 - self._members.T
            u = _peak(self._products[row] - z[:, :, None] * z[:, None], powers, 1 / self._sds[row])
            sds[row] /= u[np.arange(len(u)), self._sites]
            errors[row] = sds[row] * (u * z).sum(axis=1)
        return errors, sds

    def log_density(self) -> Floats:
        """That of the divided fields, times the volume of the factors' posterior about its peak."""
        nu, u = self._degrees[:-1], 1 / self._sds[:, :-1]
        powers = self._counts[:, :-1] + nu - 2
        curvature = self._products[:, :-1, :-1] * u[:, None] * u[..., None]
        curvature += powers[..., None] * np.eye(len(nu))
        prior = nu * np.log((nu / 2 - 1) * u**2) / 2 - (nu / 2 - 1) * u**2 - gammaln(nu / 2)
        # The integral for one variable alone, relative to its peak and to the curvature there.
        volume = gammaln(powers / 2 + 1) - (powers / 2 + 1) * np.log(powers / 2) + powers / 2
        volume += np.log(2 * powers) / 2
        spread = (prior + volume).sum(axis=1) - np.linalg.slogdet(curvature)[1] / 2
        return self._scaled.log_density() + spread
