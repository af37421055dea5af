"""A Markov field whose regressions were learned from the replicates, and targets beside it.

It describes the whole anomaly y at its nodes, large scale included, divided by the scale. The
parametric model carries it on to other places. With H the large scale's loadings on standard
normal coefficients c, those are N(A' y, R R') given y, and

    z = B y + G c + e,   with G = H(targets) - B H(nodes),

where B and e are as in `targets`. At a node z is y without its noise. For noise variances N and
the learned precision P, that is z = y - N P y + e, with Var(e) = N - N P N.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ..._aliases import Matrix
from ..._maps.sites import Sites
from ..._recent import Recent
from ..._types import Bools, Floats, Ints
from ..contract import Choice, Engine, Extension, Factor, Normals, Reach, Sampler
from ..kernel import Kernel
from . import products
from .domain import AveragedDomain
from .engine import VecchiaEngine, VecchiaFactor
from .graph import Graph, Regressions
from .targets import Targets

_CHUNK = 2**14
_EXACT_SMOOTHING = 10_000
"""Beyond so many places, the latent variance at a given one is bounded by its noise's."""
_MOST_NOISE = 0.8
"""The most of the variance, in any direction, that counts as noise."""
_ROOT = Chebyshev.interpolate(lambda x: np.sqrt(1 - x), 5, (0, _MOST_NOISE))
"""The root of 1 - x up to there, to within 2e-4."""


@dataclass(frozen=True, eq=False)
class LearnedGraph(Graph):
    """A graph that has its regressions already, whatever the kernel."""

    weights: Floats
    variances: Floats

    def regressions(
        self, kernel: Kernel | None = None, nugget: Floats | None = None
    ) -> Regressions:
        return Regressions(self, self.weights, self.variances)

    @cached_property
    def most_noise(self) -> Floats:
        """Noise variances that leave a valid covariance, by Gershgorin's circle theorem."""
        root = self.regressions().matrix()
        precision = abs(root.T @ root)
        sd = precision.diagonal() ** -0.5
        return _MOST_NOISE * sd / (precision @ sd)


@dataclass(frozen=True, eq=False)
class LearnedField:
    """A small scale for one set of sites and targets."""

    graph: LearnedGraph
    nugget: Floats
    large: Floats
    """The parametric model's nugget and H, by row of the graph."""
    site_rows: Ints
    target_rows: Ints
    """-1 for a place that is no node."""
    basis: Callable[[Floats], Matrix] | None
    root: Floats
    target_scale: Floats
    """Those three give H at the targets."""

    @cached_property
    def noise(self) -> Floats:
        """N."""
        return np.minimum(self.nugget, self.graph.most_noise)

    def noise_at(self, rows: Ints, elsewhere: Floats | float) -> Floats:
        return np.where(rows >= 0, self.noise[rows], elsewhere)

    def domain(
        self, sites: Sites, targets: Floats, reach: Reach, joint: bool = False
    ) -> "LearnedDomain | AveragedDomain":
        if sites.averaging is not None:
            return AveragedDomain(sites, replace(self.graph, row=self.target_rows))
        return LearnedDomain(self, sites, targets)


class LearnedDomain:
    """The targets `inside` are the graph's `rows`, and those `outside` are new places."""

    def __init__(self, learned: LearnedField, sites: Sites, targets: Floats) -> None:
        graph, index = learned.graph, learned.target_rows[: len(targets)]
        self.learned, self._sites, self.field = learned, sites, graph.regressions()
        self.inside, self.outside = np.flatnonzero(index >= 0), np.flatnonzero(index < 0)
        self.rows, self.size, self._points = index[self.inside], len(targets), targets
        self.new = Targets(graph.geometry, graph, targets[self.outside], graph.neighbours.shape[1])
        self._regressions = Recent[tuple[Floats, Floats]](1)
        self._coefficients = Recent[tuple[Floats, Floats]](1)

    def engine(self, missing: Bools, varying_nugget: bool, scale: Floats | None = None) -> Choice:
        seen, learned = ~missing.all(axis=0), self.learned
        points, rows = self._sites.points[seen], learned.site_rows[seen]
        return Choice(VecchiaEngine(learned.graph, points, rows, self.new.near), "learned")

    def extend(self, engine: Engine, factor: Factor, kernel: Kernel) -> Extension:
        assert isinstance(factor, VecchiaFactor)
        return LearnedExtension(self, factor)

    def regressions(self, kernel: Kernel) -> tuple[Floats, Floats]:
        """B, and the variance of e, at the new places."""
        return self._regressions.get(kernel, lambda: self.new.regress(kernel, self.learned.nugget))

    def coefficients(self, kernel: Kernel) -> tuple[Floats, Floats]:
        """A and R, by Woodbury's identity on the parametric small scale."""

        def build() -> tuple[Floats, Floats]:
            graph, large = self.learned.graph, self.learned.large
            if not large.size:
                return large, np.empty((0, 0))
            solved = Graph.regressions(graph, kernel, self.learned.nugget).solve(large)
            root = np.linalg.inv(np.linalg.cholesky(np.eye(large.shape[1]) + large.T @ solved)).T
            return solved @ root @ root.T, root

        return self._coefficients.get(kernel, build)

    def drifts(self, weights: Floats) -> Iterator[tuple[slice, Floats]]:
        """G, for runs of the new places, given their B."""
        learned = self.learned
        for run in (slice(start, start + _CHUNK) for start in range(0, len(self.outside), _CHUNK)):
            own, drift = (
                self.outside[run],
                -products.gather(self.new.near[run], weights[run], learned.large),
            )
            if learned.basis is not None:
                large = learned.basis(self._points[own]) @ learned.root
                drift += large / learned.target_scale[own, None]
            yield run, drift

    def carry(self, kernel: Kernel, y: Floats, solved: Floats, normals: Normals | None) -> Floats:
        """z but for e, from y and P y. The coefficients are drawn, or else at their mean."""
        z = np.empty((self.size, y.shape[1]))
        z[self.inside] = y[self.rows] - self.learned.noise[self.rows, None] * solved[self.rows]
        if len(self.outside):
            weights, (mapping, root) = self.regressions(kernel)[0], self.coefficients(kernel)
            coefficients = mapping.T @ y + (0 if normals is None else root @ normals(len(root)))
            for run, drift in self.drifts(weights):
                near = products.gather(self.new.near[run], weights[run], y)
                z[self.outside[run]] = near + drift @ coefficients
        return z

    def smoothing_root(self, x: Floats) -> Floats:
        """(I - N^(1/2) P N^(1/2))^(1/2) x, by Horner's rule on a Chebyshev approximation."""
        sd = np.sqrt(self.learned.noise)[:, None]
        *others, leading = np.asarray(_ROOT.convert(kind=Polynomial).coef, float)
        total = leading * x
        for coefficient in others[::-1]:
            total = coefficient * x + sd * self.field.solve(sd * total)
        return total

    def sampler(self, kernel: Kernel, nugget: Floats) -> Sampler:
        learned = self.learned
        remainder = self.new.remainder(kernel, learned.nugget) if len(self.outside) else None

        def draw(normals: Normals) -> tuple[Floats, Floats]:
            y = self.field.root(normals(len(learned.graph)))
            z = self.carry(kernel, y, self.field.solve(y) if len(self.inside) else y, normals)
            if len(self.inside):
                errors = self.smoothing_root(normals(len(y)))[self.rows]
                z[self.inside] += np.sqrt(learned.noise)[self.rows, None] * errors
            if remainder is not None:
                z[self.outside] += remainder.root(normals(len(self.outside)))
            return z, y[learned.site_rows]

        return draw


class LearnedExtension:
    """S is the covariance of the graph's unobserved places given the others."""

    def __init__(self, domain: LearnedDomain, factor: VecchiaFactor) -> None:
        self._domain, self._factor, self._kernel = domain, factor, factor.kernel

    def _on_graph(self, x: Floats) -> tuple[Floats, Floats]:
        """Cov(y at all the nodes, y at the sites) x, and P times that."""
        engine = self._factor.engine
        solved = engine.widen(engine.transform(x))
        return self._factor.field.multiply(solved), solved

    def cross(
        self, x: Floats, chunks: Iterable[slice], variance: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        carried = self._domain.carry(self._kernel, *self._on_graph(x), None)
        variances = self._variance if variance else np.zeros(len(carried))
        return ((chunk, carried[chunk], variances[chunk]) for chunk in chunks)

    @cached_property
    def _coefficients(self) -> tuple[Floats, Floats]:
        """S A, and the covariance of the coefficients given the sites."""
        (mapping, root), hidden = self._domain.coefficients(self._kernel), self._factor.hidden
        spread = np.zeros(mapping.shape)
        if hidden is not None and spread.size:
            rows = hidden.structure.rows
            spread[rows] = hidden.cholesky.solve(mapping[rows])
        return spread, root @ root.T + mapping.T @ spread

    def coefficients(self, x: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """As `cross`, for the (k, r) combinations `rows` of the coefficients."""
        mean = self._domain.coefficients(self._kernel)[0].T @ self._on_graph(x)[0]
        return rows @ mean, np.einsum("kr,kr->k", rows @ self._coefficients[1], rows)

    @cached_property
    def _variance(self) -> Floats:
        domain, variance = self._domain, np.empty(self._domain.size)
        if len(domain.inside):
            variance[domain.inside] = self._at_nodes()[domain.rows]
        if len(domain.outside):
            variance[domain.outside] = self._at_new_places()
        return variance

    def _at_nodes(self) -> Floats:
        """S_ii - n where unobserved; elsewhere n - n^2 times the margin's precision."""
        factor, noise = self._factor, self._domain.learned.noise
        variance, engine = noise.copy(), factor.engine
        if factor.hidden is None or len(noise) <= _EXACT_SMOOTHING:
            diagonal = engine.widen(engine.transform(factor.inverse_diagonal()[:, None]))
            variance -= noise**2 * diagonal[:, 0]
        if factor.hidden is not None:
            rows = factor.hidden.structure.rows
            variance[rows] = factor.hidden.variances() - noise[rows]
        return variance

    def _at_new_places(self) -> Floats:
        """Var(e) + |G R|^2, and the variance under S of (B + G A') y."""
        domain, hidden, (spread, covariance) = self._domain, self._factor.hidden, self._coefficients
        weights, variance = domain.regressions(self._kernel)
        variance = variance + (0 if hidden is None else hidden.target_variances(weights))
        for run, drift in domain.drifts(weights):
            shared = products.gather(domain.new.near[run], weights[run], spread)
            variance[run] += np.einsum("mr,mr->m", drift, drift @ covariance + 2 * shared)
        return variance

    def variance_of_sums(self, weights: Floats) -> Floats:
        domain, factor, noise = self._domain, self._factor, self._domain.learned.noise[:, None]
        on_graph, outside = np.zeros((len(noise), len(weights))), weights.T[domain.outside]
        np.add.at(on_graph, domain.rows, weights.T[domain.inside])
        variance = (domain.smoothing_root(np.sqrt(noise) * on_graph) ** 2).sum(axis=0)
        on_graph -= factor.field.solve(noise * on_graph)
        if len(outside):
            regressions = domain.regressions(self._kernel)[0]
            mapping, root = domain.coefficients(self._kernel)
            drift = np.sum([g.T @ outside[run] for run, g in domain.drifts(regressions)], axis=0)
            on_graph += products.scatter(domain.new.near, regressions, outside, len(on_graph))
            on_graph += mapping @ drift
            remainder = domain.new.remainder(self._kernel, domain.learned.nugget)
            variance += remainder.variances @ remainder.backward(outside) ** 2
            variance += ((root.T @ drift) ** 2).sum(axis=0)
        return variance + (0 if factor.hidden is None else factor.hidden.variance_of_sums(on_graph))
