"""From values at the given places to Gaussian predictions at the targets, draw by draw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .. import _memory
from .._algebra import CovarianceParameters, Model, System
from .._aliases import Matrix
from .._bases import Basis
from .._data import Places
from .._maps.sites import Sites
from .._small_scale import Domain, Reach, SmallScale, complete_rings
from .._types import Bools, Floats, Ints
from . import arguments
from .cells import averaging_weights
from .component import Component
from .correction import Adjustment
from .kriging import Conditioner
from .predictive import Gaussian, JoinedPredictive, Predictive
from .volatility import variance_factors

_CHUNK_VALUES = 2**22
_KEPT_BASIS_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class KrigingSystem:
    """Everything that prediction needs but the given values. It pickles without its caches."""

    sites: Sites
    targets: Floats
    basis: Basis | None
    small_scale: SmallScale
    components: tuple[Component, ...]
    correction: Adjustment | None = None
    guard: Callable[[Floats], tuple[Floats, Floats]] | None = None
    """Splits residuals into those to krige, and what the rest of them adds at the targets."""
    volatility: float = 0.0
    """How much the variance differs between replicates; see `volatility`."""
    parametric: "KrigingSystem | None" = None
    """If the covariance here is a learned one, the system that it replaces."""
    learned_sites: Ints | None = None
    """The sites of all the places at which it was learned, if they are all among the sites."""
    joint: bool = False

    @classmethod
    def of(
        cls, models: Sequence[Model], given: Places | None, at: Places, averaged: bool = False
    ) -> "KrigingSystem":
        """If `given` is `at` itself, the targets are the measurements, errors and all."""
        first, points = models[0], at.points[:0] if given is None else given.points
        if first.basis is not None:  # one that refuses these places should do so at once
            first.basis.reduced(at.points[:: len(at) // 50 + 1])
        sources = targets = [model.at(at, observed=averaged or given is at) for model in models]
        arguments.require_maps(targets[0], at)
        sites = Sites(at.geometry, points)
        if given is not None and averaged:
            sites = replace(
                sites, averaging=averaging_weights(given, at, targets[0].known(len(at)))
            )
            components = tuple(map(Component.averaged, models, [sites] * len(models), targets))
        else:
            if given is not None and given is not at:
                sources = [model.at(given) for model in models]
                arguments.require_maps(sources[0], given)
            components = tuple(map(Component.of, models, sources, targets))
        return cls(sites, at.points, first.basis, first.small_scale, components)

    def for_joint_results(self) -> "KrigingSystem":
        """For draws and sums, which need the covariances among the targets too."""
        return replace(
            self, joint=True, parametric=self.parametric and self.parametric.for_joint_results()
        )

    def by_replicate(self, values: Floats) -> list[tuple[Ints, "KrigingSystem"]]:
        """Some rows of the (N, n) given values, and the system for them.

        A learned covariance fills in training places. A field that lacks none gains nothing by it.
        """
        if self.parametric is None or self.learned_sites is None:
            return [(np.arange(len(values)), self)]
        whole = ~np.isnan(values[:, self.learned_sites]).any(axis=1)
        parts = (np.flatnonzero(whole), self.parametric), (np.flatnonzero(~whole), self)
        return [(rows, system) for rows, system in parts if len(rows)]

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def middle(self) -> Component:
        return self.components[len(self.components) // 2]

    @cached_property
    def domain(self) -> Domain:
        reach = Reach.of([component.kernel for component in self.components])
        return self.small_scale.domain(self.sites, self.targets, reach, self.joint)

    @cached_property
    def _kept_basis(self) -> Matrix | None:
        """The basis at all the targets, for every component to share; None if that is too large."""
        if self.basis is None:
            return np.empty((len(self.targets), 0))
        sample = self.basis.reduced(self.targets[:: len(self.targets) // 50 + 1])
        fits = len(self.targets) * sample.size <= _KEPT_BASIS_VALUES * sample.shape[0]
        return self.basis.reduced(self.targets) if fits else None

    @cached_property
    def known(self) -> Bools:
        """The targets at which the model's maps have values. Results are NaN at the others."""
        return self.components[0].target.known(len(self.targets))

    @cached_property
    def _on_rings(self) -> bool:
        return complete_rings(self.sites.geometry, self.sites.points) is not None

    def given_nugget(self, component: Component, missing: Bools) -> Floats:
        """On a global grid the mean's error is pooled, since the zonal engine takes one nugget."""
        pooled = component.given.mean_error is not None and self._on_rings
        return component.given_nugget(~missing.all(axis=0) | missing.all() if pooled else None)

    def require_shared_mean(self, purpose: str) -> None:
        mean = self.components[0].target.mean
        if mean.ndim == 2 and len(mean) > 1:
            raise ValueError(
                f"The model's mean differs between replicates, and {purpose} needs one that they "
                "share. Subtract it from the fields, and add it to the result."
            )

    def target_basis(self, chunk: slice) -> Matrix:
        if self._kept_basis is not None:
            return self._kept_basis[chunk]
        assert self.basis is not None
        return self.basis.reduced(self.targets[chunk])

    def summed_basis(self, weights: Matrix) -> Matrix:
        """The basis of weighted sums of the targets, one for each row of `weights`."""
        first, *rest = (weights[:, chunk] @ self.target_basis(chunk) for chunk in self.chunks(0))
        return sum(rest, first)

    def chunks(self, columns: int) -> Iterator[slice]:
        """Runs of targets for which so many columns take bounded memory."""
        step = max(256, _CHUNK_VALUES // max(columns, 128))
        return (slice(start, start + step) for start in range(0, len(self.targets), step))

    def conditioners(self, missing: Bools) -> Iterator[Conditioner]:
        """One for each component, for fields whose (N, n) mask is `missing`."""
        components = self.components
        if missing.all():  # a chunk may have no data, and an engine needs some places
            missing = np.vstack([missing, np.zeros(len(self.sites), bool)])
        if self.sites.averaging is not None:
            yield from (self._averaged(component, missing) for component in components)
            return
        nuggets = [self.given_nugget(component, missing) for component in components]
        system = System.build(self.domain, missing, self.basis, any(x.ndim for x in nuggets))
        for component, nugget in zip(components, nuggets, strict=True):
            local = replace(component.given, nugget=nugget).take(system.used).filled()
            terms = CovarianceParameters(
                component.kernel, local.nugget, component.precision, local.scale
            )
            yield Conditioner(self.domain, system, terms, local.loadings)

    def _averaged(self, component: Component, missing: Bools) -> Conditioner:
        """The scale lies inside the averages, so each component has an engine of its own."""
        assert self.sites.averaging is not None
        missing = missing | (self.sites.averaging.sum(axis=1) == 0)
        local, used = component.target.filled(), np.flatnonzero(~missing.all(axis=0))
        weights, mixing = self.sites.averaging[used], self.basis.mixing if self.basis else None
        choice = self.domain.engine(missing, False, local.scale)
        system = System(choice, used, self.summed_basis(weights), mixing)
        terms = CovarianceParameters(component.kernel, np.array(0.0), component.precision)
        loadings = None if local.loadings is None else local.loadings @ weights.T
        return Conditioner(self.domain, system, terms, loadings)

    def residuals(self, component: Component, values: Floats) -> Floats:
        mean = component.given.mean
        if mean.ndim == 2 and len(mean) not in (1, len(values)):
            raise ValueError(
                f"The model's mean has a row for each of {len(mean)} replicates, and `given` has "
                f"{len(values)}. Use a mean that all replicates share."
            )
        local = component.given
        known = local.known(len(self.sites)) & ~np.isnan(local.measurement)
        unknown = ~known & ~np.isnan(values)
        if count := np.count_nonzero(unknown.any(axis=0)):
            raise ValueError(
                f"The mean, the scale or the errors are missing at {count:,} places where `given` "
                "has data. Fill them in, or mask the data there."
            )
        return values - mean

    def krige(
        self, component: Component, conditioner: Conditioner, residuals: Floats, variance: bool
    ) -> Gaussian:
        """The (N, m) residuals at the targets, with (N or 1, m) latent variances and no noise."""
        count, size = len(residuals), len(self.targets)
        _memory.require(
            8.0 * 6 * count * size,
            f"Predicting {count:,} fields at {size:,} places",
            "Predict fewer fields at a time, or chunk `given` with Dask.",
        )
        alike = not np.ptp(np.isnan(residuals).view(np.uint8), axis=0).any()
        mean, latent = np.empty((count, size)), np.zeros((1 if alike else count, size))
        squares = np.empty(count)
        for kriging in conditioner.krigings(residuals, variance):
            batch, chunks = kriging.batch, self.chunks(kriging.columns.shape[1])
            extension = conditioner.extension(batch)
            squares[batch.rows] = np.einsum("ik,ik->k", batch.values, batch.solved)
            for chunk, carried, unexplained in extension.cross(kriging.columns, chunks, variance):
                basis, local = self.target_basis(chunk), component.target.take(chunk)
                if local.scale is not None:
                    carried *= local.scale[:, None]
                mean[batch.rows, chunk] = kriging.mean(carried, basis)
                if not variance:
                    continue
                small = local.sd**2 * unexplained
                parts = kriging.variances(carried, basis, local.loadings)
                for group, (large, regression) in zip(batch.groups, parts, strict=True):
                    rows = 0 if alike else batch.rows[group.members]
                    latent[rows, chunk] = component.inflation * (small + large) + regression
        if not self.volatility:
            return Gaussian(mean, latent, np.array(0.0))
        counts = (~np.isnan(residuals)).sum(axis=1)
        factors = variance_factors(self.volatility, squares / component.inflation, counts)
        return Gaussian(mean, latent, np.array(0.0), factors[:, None])

    def predict(
        self, component: Component, conditioner: Conditioner, values: Floats, variance: bool = True
    ) -> Gaussian:
        """One component's prediction from (N, n) given values: the kriging, and all else."""
        residuals, guarded = self.residuals(component, values), np.array(0.0)
        if self.guard is not None:
            residuals, guarded = self.guard(residuals)
        kriged, inflation = (
            self.krige(component, conditioner, residuals, variance),
            component.sd_inflation**2,
        )
        mean, latent, mean_error = (
            kriged.mean,
            kriged.latent * inflation,
            np.zeros(len(self.targets)),
        )
        if self.correction is not None:
            self.correction.apply(residuals, mean)
        mean += component.target.mean + guarded
        if (error := component.target.mean_error) is not None:
            mean_error[error.index] = error.variance
        mean[:, ~self.known] = latent[:, ~self.known] = np.nan
        noise = component.target_noise() * inflation * kriged.volatility
        return Gaussian(mean, latent, noise, kriged.volatility, mean_error)

    def predictive(self, values: Floats) -> Predictive:
        parts = self.by_replicate(values)
        return JoinedPredictive.of([(rows, part._predictive(values[rows])) for rows, part in parts])

    def _predictive(self, values: Floats) -> Predictive:
        conditioners = self.conditioners(np.isnan(values))
        # zip would hold each factor while it made the next.
        gaussians = (self.predict(part, next(conditioners), values) for part in self.components)
        return Predictive(gaussians, len(self.components))

    def centred(self) -> "KrigingSystem":
        """The same problem for fields whose mean is 0."""
        zero = np.array(0.0)
        components = [
            replace(c, given=replace(c.given, mean=zero), target=replace(c.target, mean=zero))
            for c in self.components
        ]
        return replace(self, components=tuple(components))
