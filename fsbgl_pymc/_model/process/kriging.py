"""The law of one field at the sites and the targets, and simple kriging under it.

A target is t = s z + h' beta, with z the small-scale field. Its covariance with the data is
c = s k + H S h, so for any vector x, c' x = s (k' x) + h' (S H' x): one pass over the targets
carries the solved data, and every other vector that the variance needs, from k' x.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ... import _memory
from ..._algebra import Conditioned, CovarianceParameters, Precision, System, Woodbury, plan_batches
from ..._algebra.woodbury import coefficient_root
from ..._recent import Recent
from ..._small_scale import Extension, Kernel, Sampler
from ..._types import Bools, Floats
from .layout import Layout
from .queries import POINTS, Query, Source
from .site_values import SiteValues


class Sample(NamedTuple):
    """Joint draws of a field, each part with the places as its last axis."""

    latent: Floats
    noise: Floats
    """Those two are at the targets."""
    observed: Floats
    """At the sites."""


@dataclass(frozen=True, eq=False)
class SpatialLaw:
    """One posterior draw on a layout. The maps have been filled where they have no value."""

    layout: Layout
    kernel: Kernel
    precision: Floats
    given: SiteValues
    target: SiteValues
    _krigings: Recent["Kriging"] = field(default_factory=lambda: Recent(2), init=False)
    _samplers: Recent[Sampler] = field(default_factory=lambda: Recent(1), init=False)

    @classmethod
    def of(
        cls, layout: Layout, kernel: Kernel, precision: Floats, given: SiteValues, at: SiteValues
    ) -> "SpatialLaw":
        """Cell averages are those of the targets' values, so the nugget joins their kernel."""
        given, at = given.filled(), at.filled()
        if layout.sites.averaging is None:
            return cls(layout, kernel, precision, given, at)
        groups = layout.sites.geometry.rows_by_variable(layout.targets)
        nuggets, added = (
            np.broadcast_to(x, len(layout.targets)) for x in (at.nugget, at.interpolation)
        )
        if any(np.ptp(nuggets[rows]) for rows in groups) or at.measurement.any():
            raise ValueError(
                "Cell averages need one nugget for all places, and no measurement errors. Leave "
                "out averaged=True, or let the noise vary through `scale`."
            )
        whole = np.squeeze([nuggets[rows[0]] + added[rows].mean() for rows in groups])
        none, kernel = np.array(0.0), kernel.with_nugget(whole)
        return cls(layout, kernel, precision, SiteValues(none), SiteValues(none, at.scale))

    def _noise(self, local: SiteValues) -> Floats:
        measurement = local.measurement / self.layout.doubt.inflation
        return np.asarray((local.nugget + local.interpolation) * local.sd**2 + measurement)

    @property
    def target_noise(self) -> Floats:
        """The variance that separates a value at a target from the latent field."""
        return self._noise(self.target)

    @property
    def site_noise(self) -> Floats:
        return self._noise(self.given)

    def nugget(self, doubt: bool = True) -> Floats:
        """All independent variance at the sites, in the kernel's units; with the mean's `doubt`.

        On a global grid, what varies for lack of training data there counts by its median,
        since the zonal engine takes one nugget.
        """
        local, layout, added = self.given, self.layout, self.given.interpolation
        if doubt and layout.doubt.noise.any():
            added = added + layout.doubt.noise / local.sd**2
        nugget = local.nugget + (np.median(added) if added.ndim and layout.on_rings else added)
        if local.measurement.any():
            nugget = nugget + local.measurement / (layout.doubt.inflation * local.sd**2)
        return np.asarray(nugget)

    def kriging(self, missing: Bools, as_chunk: bool = True) -> "Kriging":
        """For fields whose (N, n) mask is `missing`. `as_chunk` is as in `Layout.system`."""
        layout = self.layout
        if layout.sites.averaging is not None:
            key = missing.all(axis=0).tobytes()

            def build() -> Kriging:
                return Kriging(self, layout.averaged_system(missing, self.target.scale))

            return self._krigings.get(key, build) if layout.lasting else build()
        system = layout.system(missing, bool(self.nugget().ndim), as_chunk and layout.lasting)
        if not layout.lasting:
            return Kriging(self, system)
        return self._krigings.get(system, lambda: Kriging(self, system))

    def sampler(self) -> "Simulator":
        def build() -> Sampler:
            return self.layout.domain.sampler(self.kernel, self.nugget(doubt=False))

        return Simulator(self, self._samplers.get(None, build) if self.layout.lasting else build())

    def sites_alone(self) -> "SpatialLaw":
        """For draws at the sites, which need no targets unless they are averages of them."""
        if self.layout.sites.averaging is not None:
            return self
        return replace(self, layout=self.layout.sites_alone, target=SiteValues(np.array(0.0)))


@dataclass(frozen=True, eq=False)
class Simulator:
    """Unconditional draws of a law, which leave out the error of the mean."""

    law: SpatialLaw
    small_scale: Sampler

    def __call__(self, count: int, rngs: list[np.random.Generator]) -> Sample:
        """(count, generators, places). Each field takes numbers from its own generator alone."""
        law, layout, sites = self.law, self.law.layout, self.law.layout.sites

        def normals(width: int) -> Floats:
            by_row = [rng.standard_normal((count, width)) for rng in rngs]
            return np.stack(by_row, axis=1).reshape(count * len(rngs), width)

        latent, observed = (x.T for x in self.small_scale(lambda width: normals(width).T))
        latent *= law.target.sd
        observed *= law.given.sd
        if layout.basis is not None:
            root = coefficient_root(layout.basis, law.precision)
            coefficients = root @ normals(len(root)).T
            for chunk in layout.chunks(0):
                latent[:, chunk] += (layout.target_basis(chunk, doubt=False) @ coefficients).T
            if observed.size:
                observed += (layout.site_basis @ coefficients).T
        if sites.averaging is not None:
            observed = sites.observe(latent)
        noise = np.sqrt(law.target_noise) * normals(len(layout.targets))
        parts = (x.reshape(count, len(rngs), x.shape[1]) for x in (latent, noise, observed))
        return Sample(*parts)


class Kriged(NamedTuple):
    mean: Floats
    """(N, k)."""
    variance: Floats
    """(N or 1, k), without the noise."""
    squares: Floats
    """(N,): y' C^-1 y."""


class Kriging:
    """One covariance at the sites, factored once for any number of fields and threads."""

    def __init__(self, law: SpatialLaw, system: System) -> None:
        self.law, self.system, self.used = law, system, system.used
        local = replace(law.given, nugget=law.nugget()).take(system.used)
        precision = law.layout.precision(law.precision)
        self.terms = CovarianceParameters(law.kernel, local.nugget, precision, local.scale)
        self._complete, self._extended = Recent[Woodbury](1), Recent[Extension](1)
        self._variances = Recent[list[Floats]](2)

    @property
    def complete(self) -> Woodbury:
        """The factor for fields that have no gaps."""
        return self._complete.get(None, lambda: self.system.woodbury(self.terms))

    def precision(self) -> Precision:
        return Precision(self.system, self.terms, self.complete)

    def batches(self, values: Floats) -> Iterator[tuple[Conditioned, bool]]:
        """Solve for (N, n) values. The flag says that a batch shares the `complete` factor."""
        values = values[:, self.used]
        batches = plan_batches(np.isnan(values))
        shared = None if all(len(batch.blocked) for batch in batches) else self.complete
        for batch in self.system.condition(self.terms, values, batches, shared):
            yield batch, batch.woodbury is shared

    def _source(self, woodbury: Woodbury, shared: bool) -> Source:
        law = self.law

        def extend() -> Extension:
            return law.layout.domain.extend(self.system.engine, woodbury.factor, law.kernel)

        extension = self._extended.get(None, extend) if shared else extend()
        scale = np.broadcast_to(law.target.sd, len(law.layout.targets))
        return Source(law.layout, extension, scale, woodbury.prior.root)

    def __call__(self, values: Floats, query: Query = POINTS, variance: bool = False) -> Kriged:
        """From (N, n) values at all the sites, with NaN in their gaps."""
        count, size = len(values), query.size(len(self.law.layout.targets))
        _memory.require(
            8.0 * 6 * count * size,
            f"Predicting {count:,} fields at {size:,} places",
            "Predict fewer fields at a time, or chunk `given` with Dask.",
        )
        missing = np.isnan(values)
        alike = bool((missing == missing[0]).all())
        known = self._variances.get((query, missing[0].tobytes()), list) if alike else []
        wanted = variance and not known
        mean, squares = np.empty((count, size)), np.empty(count)
        variances = np.zeros((1 if alike or not variance else count, size))
        for batch, shared in self.batches(values):
            squares[batch.rows] = np.einsum("ik,ik->k", batch.values, batch.solved)
            woodbury, restore, fields = batch.woodbury, self.system.engine.restore, len(batch.rows)
            parts = [batch.solved, *([woodbury.update, batch.gap_columns] if wanted else [])]
            columns = np.hstack([restore(part) for part in parts])
            coefficients = np.hstack([woodbury.coefficients(part) for part in parts])
            root, gaps = woodbury.posterior_root, fields + len(woodbury.posterior_root)
            readings = query.read(self._source(woodbury, shared), columns, wanted)
            for which, carried, basis, unexplained in readings:
                mean[batch.rows, which] = (carried[:, :fields] + basis @ coefficients[:, :fields]).T
                if not wanted:
                    continue
                large = basis @ root - carried[:, fields:gaps]
                complete = unexplained + np.einsum("kr,kr->k", large, large)
                with_gaps = carried[:, gaps:] + basis @ coefficients[:, gaps:]
                for group in batch.groups:
                    lost, rows = group.correction(with_gaps), batch.rows[group.members]
                    variances[0 if alike else rows, which] = complete + (lost**2).sum(axis=1)
        if wanted and alike:
            known.append(variances)
        return Kriged(mean, known[0] if known else variances, squares)
