"""The mean of a latent field. Its slopes and maps are unknowns, integrated out with that field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse

from ..._algebra.laplace import Approximation, Cells, Shared, nodes_for
from ..._algebra.laplace.priors import Independent, Repeated
from ..._data import Fields
from ..._data.times import Steps
from ..._mean.cycles import Cycle, Harmonics, Seasonal, coverage_notes, harmonics_of
from ..._mean.estimates import (
    GivenMean,
    MeanEstimate,
    MeanLike,
    RegressionMean,
    departures,
    first_mean,
)
from ..._mean.pooled import PooledMean
from ..._model.laplace import Observed
from ..._pymc import Matern
from ..._pymc.covariances import as_float
from ..._pymc.kernels import horizon, kernel_inputs
from ..._pymc.priors import Parameters
from ..._pymc.response.observation import SharedTerm
from ..._pymc.structure import Structure
from ..._small_scale import Lags, Markov, SmallScale, Survey
from ..._types import Floats

MAP_SMOOTHNESS = 1.0
"""That of the Matern process behind the maps, as in R-INLA and sdmTMB."""
_SLOPE_SDS = 10.0
"""The prior sd of a slope on a standardised covariate, in sds of the field: next to flat."""
_MOST_EXACT, _DRAWS = 128, 64
"""The errors of more shared unknowns than the first are kept as so many draws."""


def small_scale_of_maps(small_scale: SmallScale) -> SmallScale:
    if isinstance(small_scale, Survey):
        return Markov(small_scale.neighbours, small_scale.reference)
    return small_scale


@dataclass(frozen=True, eq=False)
class MeanPlan:
    """What is known of the mean before the fit: a guess, and what is to be estimated about it."""

    start: GivenMean | RegressionMean
    harmonics: Harmonics | None = None
    mapped: bool = False
    """Each place has a level of its own, and any cycle too."""

    @classmethod
    def of(
        cls, spec: MeanLike, working: Fields, observed: Observed, time: str | None
    ) -> tuple["MeanPlan", list[str]]:
        """`working` has a guess at each value's latent field."""
        visits = (~np.isnan(working.values)).sum(axis=0)
        recur, harmonics, notes = bool(np.median(visits[visits > 0]) >= 2), None, list[str]()
        if isinstance(spec, Seasonal):
            harmonics = harmonics_of(spec, working.replicates, time)
            notes = coverage_notes(harmonics, working.replicates)
        by_place = isinstance(spec, Seasonal) or (isinstance(spec, str) and spec == "empirical")
        start = first_mean("constant" if by_place else spec, working, time)[0]
        if isinstance(start, RegressionMean):
            level = np.median(working.values[~np.isnan(working.values)])
            start = replace(start, coefficients=level * np.eye(len(start.coefficients))[0])
            return cls(start, harmonics, by_place and recur), notes
        if not observed.response.additive:
            raise ValueError(
                f"A given `mean` is that of the data, and a {observed.name} field has its mean on "
                f"the {observed.response.link} scale. Use mean=fs.Regression(...) on that map, or "
                "give an expected count as the family's exposure."
            )
        assert isinstance(start, GivenMean)
        return cls(start), notes

    @classmethod
    def behind(cls, mean: MeanEstimate) -> "MeanPlan":
        """That of a finished fit."""
        assert isinstance(mean, GivenMean | RegressionMean)
        if not isinstance(mean, PooledMean):
            return cls(mean)
        harmonics = mean.cycle and mean.cycle.design
        assert harmonics is None or isinstance(harmonics, Harmonics)
        return cls(mean, harmonics, bool(mean.level.size))

    @property
    def names(self) -> list[str]:
        """Those of the `columns`, in words."""
        covariates = self.start.design.covariates if isinstance(self.start, RegressionMean) else ()
        own = [f"the covariate {getattr(x, 'name', k)!r}" for k, x in enumerate(covariates, 1)]
        return [
            "the intercept",
            *own,
            *["the season"] * (len(self.harmonics.centre) if self.harmonics else 0),
        ]

    def offset(self, fields: Fields) -> Floats:
        """(n,) or (N, n): the guess."""
        if isinstance(self.start, RegressionMean):
            return self.start.design(fields.places) @ self.start.coefficients
        return in_training(self.start, fields)

    def _dates(self, fields: Fields, cells: Cells) -> Floats:
        if self.harmonics is None:
            return np.empty((len(cells.sites), 0))
        return self.harmonics(fields.replicates, "the fields")[cells.rows]

    def columns(self, fields: Fields, cells: Cells) -> Floats:
        """(values, slopes): the covariates, and then the functions of the date."""
        if not isinstance(self.start, RegressionMean):
            return np.empty((len(cells.sites), 0))
        return np.hstack(
            [self.start.design(fields.places)[cells.sites], self._dates(fields, cells)]
        )

    def terms(self, fields: Fields, cells: Cells, structure: Structure) -> tuple[SharedTerm, ...]:
        """Give the current model the parameters of any maps."""
        if not (columns := self.columns(fields, cells)).size:
            return ()
        prior = {"nugget": as_float(_SLOPE_SDS**2 * structure.scales.variance)}
        slopes = SharedTerm(Shared(Independent(columns.shape[1]), columns), prior, structure.lags)
        return (*(self._maps(fields, cells, structure) if self.mapped else ()), slopes)

    def _maps(self, fields: Fields, cells: Cells, structure: Structure) -> list[SharedTerm]:
        places, scales, dates = fields.places, structure.scales, self._dates(fields, cells)
        once = Cells(Steps.independent(1), np.zeros_like(cells.fields), cells.sites)
        small_scale = small_scale_of_maps(structure.small_scale)
        nodes = nodes_for(small_scale, True, places.geometry, places.points, once)

        def parameter(name: str, centre: float) -> pt.TensorVariable:
            return Parameters("y", scales).resolve(name, pm.LogNormal.dist(np.log(centre), 1.5))

        variance = parameter("level_variance", scales.variance / 2)
        reach = parameter("level_range", np.sqrt(scales.spacing * scales.extent))
        nugget = parameter("level_nugget", scales.variance / 10)
        lags = Lags.covering(horizon(places), scales.closest)
        cov = Matern(variance=variance, range=reach, smoothness=MAP_SMOOTHNESS)
        kernel, support = kernel_inputs(cov, lags, places)

        def term(regressors: Floats, factor: pt.TensorVariable | float) -> SharedTerm:
            (count, maps), size = regressors.shape, nodes.prior.size
            columns = nodes.of_value[:, None] + size * np.arange(maps)
            entries = regressors.ravel(), columns.ravel(), maps * np.arange(count + 1)
            prior, design = (
                Repeated(nodes.prior, np.full(maps, np.inf)),
                sparse.csr_array(entries, (count, maps * size)),
            )
            inputs = {"kernel": factor * kernel, "support": support, "nugget": factor * nugget}
            return SharedTerm(Shared(prior, design, np.tile(nodes.xyz, (maps, 1))), inputs, lags)

        level = term(np.ones((len(dates), 1)), 1.0)
        return [level, term(dates, parameter("cycle_share", 0.1))] if dates.size else [level]

    def estimate(
        self, fields: Fields, cells: Cells, found: Approximation, moved: Sequence[Floats]
    ) -> MeanEstimate:
        """The shared unknowns' posterior. `moved` has their means one sd away in each parameter."""
        if not isinstance(start := self.start, RegressionMean):
            return start
        unknowns, count = found.unknowns, len(start.coefficients)
        first, slopes = (
            int(unknowns.starts[-1 - len(unknowns.shared)]),
            unknowns.shared[-1].prior.size,
        )
        mean = found.centre[first:]
        by_parameters = np.reshape([x[first:] - mean for x in moved], (-1, len(mean)))
        covariance = (
            shared_covariance(found, slopes)
            + by_parameters[:, -slopes:].T @ by_parameters[:, -slopes:]
        )
        regression = (
            start.design,
            start.coefficients + mean[-slopes:][:count],
            covariance[:count, :count],
        )
        if self.harmonics is None and not self.mapped:
            return RegressionMean(*regression)
        rows = np.vstack([mean, _root(found, len(mean)), by_parameters])
        maps = np.empty((len(rows), 1 + slopes - count, 0))
        if self.mapped:
            node = np.full(len(fields.places), -1)
            node[cells.sites] = sparse.csr_array(unknowns.shared[0].design).indices
            maps = np.where(
                node < 0, np.nan, rows[:, :-slopes].reshape(*maps.shape[:2], -1)[..., node]
            )
        points = fields.places.points[: maps.shape[-1]]
        cycle = None if self.harmonics is None else Cycle(self.harmonics, points, maps[0, 1:])
        common, errors = mean[-slopes:][count:], (rows[1:, -slopes:], maps[1:])
        return PooledMean(*regression, maps[0, 0], cycle, common, *errors)


def in_training(mean: MeanEstimate, fields: Fields) -> Floats:
    """(N, n)."""
    return -departures(mean, replace(fields, values=np.zeros(fields.values.shape)))


def shared_covariance(found: Approximation, count: int) -> Floats:
    """That of the last `count` unknowns."""
    units = np.eye(found.unknowns.size, count, count - found.unknowns.size)
    covariance = found.factor.solve(units)[-count:]
    return (covariance + covariance.T) / 2


def _root(found: Approximation, count: int) -> Floats:
    """Rows whose outer products add up to that covariance: exactly, or on average."""
    if count <= _MOST_EXACT:
        return np.linalg.cholesky(shared_covariance(found, count)).T
    rng, sizes = np.random.default_rng(0), (found.unknowns.size, len(found.eta))
    drawn = found.errors(*(rng.standard_normal((size, _DRAWS)) for size in sizes))
    return drawn[-count:].T / np.sqrt(_DRAWS)
