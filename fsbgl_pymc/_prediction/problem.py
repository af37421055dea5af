"""From values at the given places to Gaussian predictions at the targets, draw by draw."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .. import _memory
from .._algebra import CovarianceParameters, System
from .._bases import Basis
from .._geometry import Geometry
from .._small_scale import choose_engine
from .._small_scale.compact.averaged import AveragedEngine
from .._small_scale.compact.choice import complete_rings
from .._small_scale.compact.sparse import SparseEngine
from .._types import Bools, Floats
from .component import Component
from .kriging import Conditioner

_CHUNK_VALUES = 2**22
_KEPT_BASIS_VALUES = 2**27


@dataclass(frozen=True, eq=False)
class Gaussian:
    """One component's prediction. The variances broadcast against the mean."""

    mean: Floats
    latent: Floats
    noise: Floats

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.latent + self.noise)


@dataclass(frozen=True, eq=False)
class KrigingSystem:
    """Everything that prediction needs but the given values. It holds no factor, and pickles."""

    geometry: Geometry
    basis: Basis | None
    given: Floats
    targets: Floats
    components: tuple[Component, ...]
    averaging: sparse.csr_array | None = None
    """If the given values are cell averages, their weights on the targets."""
    engine: str = "auto"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_kept_basis"}

    @cached_property
    def _kept_basis(self) -> Any:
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
        return complete_rings(self.geometry, self.given) is not None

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

    def target_basis(self, chunk: slice) -> Any:
        if self._kept_basis is None and self.basis is not None:
            return self.basis.reduced(self.targets[chunk])
        return self._kept_basis[chunk]

    def chunks(self, columns: int) -> Iterator[slice]:
        """Runs of targets for which so many columns take bounded memory."""
        step = max(256, _CHUNK_VALUES // max(columns, 128))
        return (slice(start, start + step) for start in range(0, len(self.targets), step))

    def conditioners(self, missing: Bools) -> Iterator[Conditioner]:
        """One for each component, for fields whose (N, n) mask is `missing`."""
        if missing.all():  # a chunk may have no data, and an engine needs some places
            missing = np.vstack([missing, np.zeros(len(self.given), bool)])
        if self.averaging is not None:
            yield from (self._averaged(component, missing) for component in self.components)
            return
        nuggets = [self.given_nugget(component, missing) for component in self.components]
        support = max(component.kernel.support for component in self.components)
        varying = any(nugget.ndim for nugget in nuggets)
        system = System.build(
            self.geometry, self.given, missing, self.basis, support, self.engine, varying
        )
        for component, nugget in zip(self.components, nuggets, strict=True):
            local = replace(component.given, nugget=nugget).take(system.used).filled()
            terms = CovarianceParameters(
                component.kernel, local.nugget, component.precision, local.scale
            )
            yield Conditioner(system, terms, local.loadings)

    def _averaged(self, component: Component, missing: Bools) -> Conditioner:
        assert self.averaging is not None
        seen = ~missing.all(axis=0) & (self.averaging.sum(axis=1) > 0)
        local = component.target.filled()
        reach = max(component.kernel.support, component.kernel.lags.longest)
        choice = choose_engine("auto", self.geometry, self.given, reach, "cell averages", seen)
        assert isinstance(choice.engine, SparseEngine)
        weights = self.averaging[np.flatnonzero(seen)]
        scaled = weights @ sparse.diags_array(np.broadcast_to(local.sd, len(self.targets)))
        system = System(
            replace(choice, engine=AveragedEngine(choice.engine, self.targets, scaled.tocsr())),
            np.flatnonzero(seen),
            sum(weights[:, chunk] @ self.target_basis(chunk) for chunk in self.chunks(0)),
            None if self.basis is None else self.basis.mixing,
        )
        terms = CovarianceParameters(component.kernel, np.array(0.0), component.precision)
        loadings = None if local.loadings is None else local.loadings @ weights.T
        return Conditioner(system, terms, loadings)

    def residuals(self, component: Component, values: Floats) -> Floats:
        mean = component.given.mean
        if mean.ndim == 2 and len(mean) not in (1, len(values)):
            raise ValueError(
                f"The model's mean has a row for each of {len(mean)} replicates, and `given` has "
                f"{len(values)}. Use a mean that all replicates share."
            )
        local = component.given
        known = local.known(len(self.given)) & ~np.isnan(local.measurement)
        unknown = ~known & ~np.isnan(values)
        if count := np.count_nonzero(unknown.any(axis=0)):
            raise ValueError(
                f"The mean, the scale or the errors are missing at {count:,} places where `given` "
                "has data. Fill them in, or mask the data there."
            )
        return values - mean

    def krige(
        self, component: Component, conditioner: Conditioner, residuals: Floats, variance: bool
    ) -> tuple[Floats, Floats]:
        """The (N, m) means of the residuals at the targets, and (N or 1, m) latent variances."""
        count, size, kernel = len(residuals), len(self.targets), component.kernel
        _memory.require(
            8.0 * 6 * count * size,
            f"Predicting {count:,} fields at {size:,} places",
            "Predict fewer fields at a time, or chunk `given` with Dask.",
        )
        alike = not np.ptp(np.isnan(residuals).view(np.uint8), axis=0).any()
        mean, latent = np.empty((count, size)), np.zeros((1 if alike else count, size))
        for kriging in conditioner.krigings(residuals, variance):
            batch = kriging.batch
            shared = conditioner.shares_factor(batch)
            kept = conditioner.explained if shared else None
            factor = batch.woodbury.factor if variance and kept is None else None
            cross = conditioner.system.engine.cross(kernel, kriging.columns, factor, size)
            explained = np.empty(size)
            for chunk in self.chunks(kriging.columns.shape[1]):
                basis, local = self.target_basis(chunk), component.target.take(chunk)
                carried, found = cross(self.targets[chunk])
                explained[chunk] = found if kept is None else kept[chunk]
                if local.scale is not None:
                    carried *= local.scale[:, None]
                mean[batch.rows, chunk] = kriging.mean(carried, basis)
                if not variance:
                    continue
                small = local.sd**2 * np.maximum(kernel.variance - explained[chunk], 0)
                parts = kriging.variances(carried, basis, local.loadings)
                for group, (large, regression) in zip(batch.groups, parts, strict=True):
                    rows = 0 if alike else batch.rows[group.members]
                    latent[rows, chunk] = component.inflation * (small + large) + regression
            if variance and shared:
                conditioner.explained = explained
        return mean, latent

    def predict(
        self, component: Component, conditioner: Conditioner, values: Floats, variance: bool = True
    ) -> Gaussian:
        """One component's prediction from (N, n) given values: the kriging, and all else."""
        residuals, sd_inflation = self.residuals(component, values), component.sd_inflation
        mean, latent = self.krige(component, conditioner, residuals, variance)
        if component.correction is not None:
            component.correction.apply(residuals, mean)
        mean += component.target.mean
        latent *= sd_inflation**2
        if (error := component.target.mean_error) is not None:
            latent[:, error.index] += error.variance
        mean[:, ~self.known] = latent[:, ~self.known] = np.nan
        return Gaussian(mean, latent, component.target_noise() * sd_inflation**2)

    def gaussians(self, values: Floats) -> Iterator[Gaussian]:
        conditioners = self.conditioners(np.isnan(values))
        for component in self.components:  # zip would hold each factor while it made the next
            yield self.predict(component, next(conditioners), values)

    def centred(self) -> "KrigingSystem":
        """The same problem for fields whose mean is 0."""
        zero = np.array(0.0)
        components = [
            replace(c, given=replace(c.given, mean=zero), target=replace(c.target, mean=zero))
            for c in self.components
        ]
        return replace(self, components=tuple(components))
