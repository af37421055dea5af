"""A Markov field on the training places whose regressions were learned from the replicates.

It describes the whole anomaly y, large scale included, divided by the scale. The parametric model
carries it on to other places: given y, the coefficients of the basis are c ~ N(A' y, R R'), and

    z = B y + G c + e,   with G = H(targets) - B H(training),

where B and e are as in `targets`. At a training place z is y without its noise, whose variance n
gives z = y - n P y + e and Var(e) = n - n^2 P_ii, for the learned precision P.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._aliases import Matrix
from ..._maps.sites import Sites
from ..._maps.surface import match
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


@dataclass(frozen=True, eq=False)
class LearnedGraph(Graph):
    """A graph that has its regressions already, whatever the kernel."""

    weights: Floats
    variances: Floats

    def regressions(
        self, kernel: Kernel | None = None, nugget: Floats | None = None
    ) -> Regressions:
        return Regressions(self, self.weights, self.variances)


@dataclass(frozen=True, eq=False)
class LocalCovariance:
    """What a fit keeps. Arrays are by row of the graph."""

    graph: LearnedGraph
    noise: Floats
    """n."""
    coefficients: Floats
    """A, (places, r)."""
    root: Floats
    """R, (r, r)."""
    learned: Bools
    """False where there were too few values, and the regression is the parametric model's."""


@dataclass(frozen=True, eq=False)
class LearnedField:
    """A small scale for one set of targets, and for sites that are all training places."""

    local: LocalCovariance
    reference: Floats
    """The training places."""
    basis: Callable[[Floats], Matrix] | None
    reference_scale: Floats
    target_scale: Floats

    def domain(
        self, sites: Sites, targets: Floats, reach: Reach, joint: bool = False
    ) -> "LearnedDomain | AveragedDomain":
        graph, index = self.local.graph, match(sites.geometry, self.reference, targets)
        if sites.averaging is not None:
            return AveragedDomain(sites, replace(graph, row=graph.row[index]))
        rows = (
            graph.row[match(sites.geometry, self.reference, sites.points)]
            if len(sites)
            else index[:0]
        )
        return LearnedDomain(self, sites, rows, targets, index)


class LearnedDomain:
    """The targets `inside` are the graph's `rows`, and those `outside` are new places."""

    def __init__(
        self, learned: LearnedField, sites: Sites, site_rows: Ints, targets: Floats, index: Ints
    ) -> None:
        self.local, self._learned, graph = learned.local, learned, learned.local.graph
        self._sites, self._site_rows, self.field = sites, site_rows, graph.regressions()
        self.inside, self.outside = np.flatnonzero(index >= 0), np.flatnonzero(index < 0)
        self.rows, self.size, self._points = graph.row[index[self.inside]], len(targets), targets
        self.new = Targets(graph.geometry, graph, targets[self.outside], graph.neighbours.shape[1])

    def engine(self, missing: Bools, varying_nugget: bool, scale: Floats | None = None) -> Choice:
        seen, graph = ~missing.all(axis=0), self.local.graph
        engine = VecchiaEngine(
            graph, self._sites.points[seen], self._site_rows[seen], self.new.near
        )
        return Choice(engine, "learned")

    def extend(self, engine: Engine, factor: Factor, kernel: Kernel) -> Extension:
        assert isinstance(factor, VecchiaFactor)
        return LearnedExtension(self, factor)

    @cached_property
    def _training_basis(self) -> Floats:
        learned, order = self._learned, np.argsort(self.local.graph.row)
        return _scaled(learned.basis, learned.reference[order], learned.reference_scale[order])

    def drifts(self, weights: Floats) -> Iterator[tuple[slice, Floats]]:
        """G, for runs of the new places, given their B."""
        for start in range(0, len(self.outside), _CHUNK):
            run = slice(start, start + _CHUNK)
            own = self.outside[run]
            basis = _scaled(self._learned.basis, self._points[own], self._learned.target_scale[own])
            yield (
                run,
                basis - products.gather(self.new.near[run], weights[run], self._training_basis),
            )

    def carry(self, weights: Floats, y: Floats, solved: Floats, coefficients: Floats) -> Floats:
        """z but for e, from y, P y and c."""
        z = np.empty((self.size, y.shape[1]))
        z[self.inside] = y[self.rows] - self.local.noise[self.rows, None] * solved[self.rows]
        for run, drift in self.drifts(weights):
            near = products.gather(self.new.near[run], weights[run], y)
            z[self.outside[run]] = near + drift @ coefficients
        return z

    @cached_property
    def smoothing_variance(self) -> Floats:
        """Var(e) at the targets `inside`."""
        noise = self.local.noise
        return (noise - noise**2 * self.field.precision_diagonal())[self.rows]

    def sampler(self, kernel: Kernel, nugget: Floats) -> Sampler:
        local, nugget = self.local, np.full(len(self.local.graph), np.min(nugget))
        weights = self.new.regress(kernel, nugget)[0]
        remainder = self.new.remainder(kernel, nugget) if len(self.outside) else None

        def draw(normals: Normals) -> tuple[Floats, Floats]:
            y = self.field.root(normals(len(local.graph)))
            coefficients = local.coefficients.T @ y + local.root @ normals(len(local.root))
            z = self.carry(weights, y, self.field.solve(y), coefficients)
            z[self.inside] += np.sqrt(self.smoothing_variance)[:, None] * normals(len(self.inside))
            if remainder is not None:
                z[self.outside] += remainder.root(normals(len(self.outside)))
            return z, y[self._site_rows]

        return draw


def _scaled(basis: Callable[[Floats], Matrix] | None, points: Floats, scale: Floats) -> Floats:
    matrix = np.empty((len(points), 0)) if basis is None else basis(points)
    return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()) / scale[:, None]


class LearnedExtension:
    """S is the covariance of the graph's unobserved places given the others."""

    def __init__(self, domain: LearnedDomain, factor: VecchiaFactor) -> None:
        self._domain, self._factor, self._local = domain, factor, domain.local
        self._weights, self._own_variance = domain.new.regress(factor.kernel, factor.nugget)

    def cross(
        self, x: Floats, chunks: Iterable[slice], variance: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        engine = self._factor.engine
        solved = engine.widen(engine.transform(x))
        y = self._factor.field.multiply(solved)
        carried = self._domain.carry(self._weights, y, solved, self._local.coefficients.T @ y)
        variances = self._variance if variance else np.zeros(len(carried))
        return ((chunk, carried[chunk], variances[chunk]) for chunk in chunks)

    @cached_property
    def _variance(self) -> Floats:
        domain, variance = self._domain, np.empty(self._domain.size)
        if len(domain.inside):
            variance[domain.inside] = self._at_training_places()[domain.rows]
        if len(domain.outside):
            variance[domain.outside] = self._at_new_places()
        return variance

    def _at_training_places(self) -> Floats:
        """S_ii - n where unobserved; elsewhere n - n^2 times the margin's precision."""
        factor, noise = self._factor, self._local.noise
        variance, engine = noise.copy(), factor.engine
        if factor.hidden is None or len(noise) <= _EXACT_SMOOTHING:
            variance -= (
                noise**2 * engine.widen(engine.transform(factor.inverse_diagonal()[:, None]))[:, 0]
            )
        if factor.hidden is not None:
            rows = factor.hidden.structure.rows
            variance[rows] = factor.hidden.variances() - noise[rows]
        return variance

    def _at_new_places(self) -> Floats:
        """Var(e) + |G R|^2, and the variance under S of (B + G A') y."""
        domain, local, hidden = self._domain, self._local, self._factor.hidden
        variance, covariance = self._own_variance.copy(), local.root @ local.root.T
        spread = np.zeros(local.coefficients.shape)  # S A
        if hidden is not None:
            variance += hidden.target_variances(self._weights)
            if spread.size:
                rows = hidden.structure.rows
                spread[rows] = hidden.cholesky.solve(local.coefficients[rows])
                covariance += local.coefficients.T @ spread
        for run, drift in domain.drifts(self._weights):
            shared = products.gather(domain.new.near[run], self._weights[run], spread)
            variance[run] += np.einsum("mr,mr->m", drift, drift @ covariance + 2 * shared)
        return variance

    def variance_of_sums(self, weights: Floats) -> Floats:
        domain, local, factor = self._domain, self._local, self._factor
        inside, outside = weights.T[domain.inside], weights.T[domain.outside]
        on_graph = np.zeros((len(local.graph), len(weights)))
        np.add.at(on_graph, domain.rows, inside)
        on_graph -= factor.field.solve(local.noise[:, None] * on_graph)
        variance = domain.smoothing_variance @ inside**2
        if len(outside):
            drift = np.sum([g.T @ outside[run] for run, g in domain.drifts(self._weights)], axis=0)
            on_graph += products.scatter(domain.new.near, self._weights, outside, len(on_graph))
            on_graph += local.coefficients @ drift
            remainder = domain.new.remainder(factor.kernel, factor.nugget)
            variance += remainder.variances @ remainder.backward(outside) ** 2
            variance += ((local.root.T @ drift) ** 2).sum(axis=0)
        return (
            variance
            if factor.hidden is None
            else variance + factor.hidden.variance_of_sums(on_graph)
        )
