"""The latent field under one posterior draw, given the pseudo-data of Laplace's approximation."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._algebra.laplace import JITTER, Approximation, Data, Response, Terms, approximate
from ..._algebra.laplace.nodes import Carried
from ..._algebra.woodbury import coefficient_root
from ..._types import Floats, Ints
from ..predictive import Gaussian
from ..process.contract import Lasting, Law
from ..process.independent import BATCH_VALUES
from ..process.kriging import Simulator
from ..process.queries import Coefficients, Query
from .layout import LatentLayout


class LatentFields:
    """The `Anomalies` of a law, under a response. `values` and `mean` broadcast to (N, n)."""

    def __init__(
        self,
        on: LatentLayout,
        law: Law,
        response: Response,
        values: Floats,
        mean: Floats,
        near: Approximation | None,
    ) -> None:
        self._on, self._spatial, self._shape = on, law.spatial, values.shape
        spatial, cells, local = law.spatial, on.cells, law.spatial.given
        nugget = spatial.layout.doubt.noise / local.sd**2 if response.additive else spatial.nugget()
        nugget = nugget + JITTER * (spatial.kernel.variance or np.mean(local.nugget))
        nugget, phi = nugget[on.unknowns.nodes.site] if nugget.ndim else nugget, np.array(law.phi)
        self._terms = [Terms(spatial.kernel, np.asarray(nugget), phi=phi)]
        if on.unknowns.rank:
            self._terms.append(
                Terms(precision=spatial.layout.precision(spatial.precision), phi=phi)
            )
        own = response.mapped(values.shape, (cells.rows, cells.sites))
        data = Data(cells.take(values), own, cells.take(mean), cells.take(local.sd))
        self.approximation = approximate(on.unknowns, self._terms, data, near)

    def spread(self, values: Floats) -> Floats:
        """From one number for each value to (N, n)."""
        found = np.full(self._shape, np.nan)
        found[self._on.cells.rows, self._on.cells.sites] = values
        return found

    @cached_property
    def _carried(self) -> Carried:
        return self._on.reach.carry(self._terms[0])

    @cached_property
    def _target_sd(self) -> Floats:
        return self._spatial.target.sd * np.ones(len(self._spatial.layout.targets))

    @cached_property
    def _rows(self) -> list[sparse.csr_array]:
        """Each wanted field's stencil, with this draw's weights."""
        known, on = dict[int, sparse.csr_array](), self._on
        stencils = on.stencils  # once, since another thread may make and keep a list of its own
        each = zip(stencils, on.reach.targets, self._carried.weights, strict=True)
        for (stencil, _), targets, weights in each:
            if id(stencil) not in known:
                known[id(stencil)] = stencil.filled(weights * self._target_sd[targets, None])
        return [known[id(stencil)] for stencil, _ in stencils]

    def _at_targets(self, x: Floats) -> Floats:
        """(k, W, m), from (unknowns, k)."""
        on, found = self._on, np.zeros((x.shape[1], len(self._rows), len(self._target_sd)))
        for w, (rows, (_, unknowns)) in enumerate(zip(self._rows, on.stencils, strict=True)):
            found[:, w, on.reach.targets[w]] = (rows @ x[unknowns]).T
        return found

    def _coefficient_rows(self, query: Coefficients) -> tuple[Floats, Ints]:
        """The query as (k, r) weights on the coefficients, and each wanted field's (W, r)."""
        basis = self._spatial.layout.basis
        assert basis is not None
        rows = np.linalg.solve(coefficient_root(basis, self._spatial.precision).T, query.rows.T).T
        own = [self._on.unknowns.coefficients(field)[: rows.shape[1]] for field in self._on.wanted]
        return rows, np.array(own)

    def predict(self, values: Floats, query: Query) -> Floats:
        x = self.approximation.krige(self._on.cells.take(values).T)
        if not isinstance(query, Coefficients):
            return query.of(self._at_targets(x))
        rows, unknowns = self._coefficient_rows(query)
        return x.T[:, unknowns] @ rows.T

    def moments(self, query: Query) -> Gaussian:
        """Of the field at the targets, or of its coefficients. Sums are found from draws."""
        on, covariances = self._on, self.approximation.covariances
        mean = self.predict(self.spread(self.approximation.pseudo_data)[None], query)
        if isinstance(query, Coefficients):
            rows, unknowns = self._coefficient_rows(query)
            blocks = covariances[on.pattern.locate(unknowns[:, :, None], unknowns[:, None])]
            return Gaussian(mean, (rows @ blocks * rows).sum(axis=-1), np.array(0.0))
        variances = np.zeros(mean.shape[1:])
        for w, (rows, (stencil, _)) in enumerate(zip(self._rows, on.stencils, strict=True)):
            terms, targets = rows.copy(), on.reach.targets[w]
            if terms.nnz:
                terms.data *= stencil.products.times(covariances[on.entries[w]], rows.data)
            left = self._carried.variances[w] * self._target_sd[targets] ** 2
            variances[w, targets] = terms @ np.ones(terms.shape[1]) + left
        return Gaussian(mean, variances.clip(min=0), self._spatial.target_noise)

    def errors(
        self, turns: Ints, latent: bool, rngs: list[np.random.Generator], lasting: list[Lasting]
    ) -> Floats:
        """The part of a kriged mean's error that given values inform comes from `lasting`."""
        on, size, order = self._on, len(self._target_sd), self._on.cells.steps.order
        step = max(1, BATCH_VALUES // (on.unknowns.size + len(order) * size))
        batches = np.split(turns, range(step, len(turns), step))
        found = np.concatenate(
            [self._fresh([rngs[x] for x in order], len(k), latent) for k in batches]
        )
        for error in lasting:
            found += error.regressors[order[on.wanted]] @ error.maps.latent
            seen = np.einsum(
                "kp,dpk->kd",
                error.regressors[on.cells.rows],
                error.maps.observed[..., on.cells.sites],
            )
            found -= self._at_targets(self.approximation.krige(seen))
        return found

    def _fresh(self, rngs: list[np.random.Generator], count: int, latent: bool) -> Floats:
        """(count, W, m). Each field's unknowns and values take numbers from its own generator."""
        unknowns, wanted, size = self._on.unknowns, self._on.wanted, len(self._target_sd)

        def normals(owners: Ints) -> Floats:
            found, sizes = np.empty((len(owners), count)), np.bincount(owners, minlength=len(rngs))
            each = [rng.standard_normal((count, k)).T for rng, k in zip(rngs, sizes, strict=True)]
            found[np.argsort(owners, kind="stable")] = np.vstack(each)
            return found

        def at_targets() -> Floats:
            return np.array([rng.standard_normal((count, size)).T for rng in rngs])

        own = normals(unknowns.owners)
        if doubted := self._spatial.layout.doubt.at_sites.shape[1]:
            own[unknowns.starts[1] :].reshape(len(rngs), -1, count)[:, -doubted:] = 0
        found = self._at_targets(self.approximation.errors(own, normals(unknowns.fields)))
        found += self._carried.draw(at_targets()).transpose(2, 0, 1) * self._target_sd
        if not latent:
            found += at_targets()[wanted].transpose(2, 0, 1) * np.sqrt(self._spatial.target_noise)
        return found

    @property
    def simulate(self) -> Simulator:
        """Only a mean that was estimated place by place asks for it, and none here was."""
        return Simulator(self._spatial, lambda normals: (normals(0), normals(0)))

    def leave_one_out(self) -> tuple[Floats, Floats]:
        """In the data's own units."""
        data = self.approximation.data
        mean, between, within = data.response.moments(*self.approximation.cavities())
        return self.spread(data.values - mean), self.spread(np.sqrt(between + within))

    def log_density(self) -> Floats:
        found = np.zeros(self._shape[0])
        found[self._on.cells.steps.order] = self.approximation.log_densities
        return found
