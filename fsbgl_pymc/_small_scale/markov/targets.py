"""The latent field at new places, from a Markov field y on a graph: z = B y + e.

A target is regressed on its nearest places of the graph and on no other target, so its mean and
variance do not depend on which others are asked for. For draws and sums, the remainders e are
correlated as in a second Markov field, in which a target follows the graph and earlier targets.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._geometry import Geometry
from ..._types import Floats, Ints, NotPositiveDefinite
from ..contract import Normals
from ..kernel import Kernel
from . import blocks, products
from .engine import VecchiaFactor
from .graph import Graph, Regressions, require_room
from .neighbourhoods import earlier_sites, site_ranks

_SMALL_GRAPH = 20_000
"""Up to so many places, a target can afford twice the neighbours, which helps with noisy data."""
_JITTERS = (1e-9, 1e-7, 1e-5)
"""Shares of the variance. Without a nugget, a smooth covariance is singular to rounding."""


class Targets:
    """The structure at some new points, beside a graph or on their own."""

    def __init__(self, geometry: Geometry, graph: Graph | None, points: Floats, count: int) -> None:
        self._geometry, self._graph, self._count = geometry, graph, count
        self._first = 0 if graph is None else len(graph)
        self._lifted = geometry.lift(points)
        if graph is not None:
            self._lifted = np.vstack([graph.lifted, self._lifted])
        self._xyz = np.ascontiguousarray(self._lifted[:, :3])
        self.size = len(points)

    @cached_property
    def near(self) -> Ints:
        """Each target's neighbours in the graph."""
        assert self._graph is not None
        count = self._count * (2 if len(self._graph) <= _SMALL_GRAPH else 1)
        return self._graph.nearest(self._lifted[self._first :], count)

    def regress(self, kernel: Kernel, nugget: Floats) -> tuple[Floats, Floats]:
        """B and the variance of e, given the graph's nugget by row."""
        if not self.size:
            return np.empty(self.near.shape), np.empty(0)
        weights, variances = self._regress(kernel, nugget, self.near, 0.0)
        # Each is a variance under one valid covariance, so only rounding takes it below 0.
        return weights, np.maximum(variances, 0)

    def _regress(
        self, kernel: Kernel, nugget: Floats, neighbours: Ints, jitter: float
    ) -> tuple[Floats, Floats]:
        nugget = np.append(nugget, jitter * kernel.variance_at(self._lifted[self._first :]))
        return blocks.regress(self._geometry, kernel, self._lifted, nugget, neighbours, self._first)

    @cached_property
    def _chain(self) -> tuple[Ints, Graph]:
        """Neighbours among the graph and the earlier targets; and the targets' part of those."""
        first, count = self._first, max(1, min(self._count, len(self._xyz) - 1))
        require_room(self.size, count)
        rank = np.append(np.full(first, -1), site_ranks(self._geometry, self._lifted, first))
        neighbours = earlier_sites(self._geometry, self._lifted, rank, count, first)
        # The graph's places become padding, which has to come last.
        targets_first = np.argsort(neighbours < first, axis=1, kind="stable")
        neighbours = np.take_along_axis(neighbours, targets_first, axis=1)
        own = np.maximum(neighbours - first, -1).astype(np.int32)
        return neighbours, Graph(self._geometry, self._xyz[first:], own, np.arange(self.size))

    def remainder(self, kernel: Kernel, nugget: Floats) -> Regressions:
        """The law of e."""
        neighbours, graph = self._chain
        if not self.size:
            return Regressions(graph, np.empty(neighbours.shape), np.empty(0))
        for jitter in _JITTERS:
            try:
                weights, variances = self._regress(kernel, nugget, neighbours, jitter)
            except NotPositiveDefinite:
                continue
            if (variances >= jitter * kernel.variance_at(self._lifted[self._first :]) / 2).all():
                return Regressions(graph, weights * (graph.neighbours >= 0), variances)
        raise NotPositiveDefinite("The covariance is not positive definite at the targets.")


class VecchiaExtension:
    def __init__(self, targets: Targets, factor: VecchiaFactor) -> None:
        self._targets, self._factor = targets, factor
        self._weights, self._own_variance = targets.regress(factor.kernel, factor.nugget)

    @cached_property
    def _variance(self) -> Floats:
        hidden = self._factor.hidden
        return self._own_variance + (
            0 if hidden is None else hidden.target_variances(self._weights)
        )

    def cross(
        self, x: Floats, chunks: Iterable[slice], variance: bool
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Cov(z, y) = B D."""
        engine, near = self._factor.engine, self._targets.near
        on_graph = self._factor.field.multiply(engine.widen(engine.transform(x)))
        variances = self._variance if variance else self._own_variance
        for chunk in chunks:
            yield (
                chunk,
                products.gather(near[chunk], self._weights[chunk], on_graph),
                variances[chunk],
            )

    def variance_of_sums(self, weights: Floats) -> Floats:
        factor, columns = self._factor, np.ascontiguousarray(weights.T)
        remainder = self._targets.remainder(factor.kernel, factor.nugget)
        variance = remainder.variances @ remainder.backward(columns) ** 2
        if factor.hidden is None:
            return variance
        on_graph = products.scatter(self._targets.near, self._weights, columns, len(factor.nugget))
        return variance + factor.hidden.variance_of_sums(on_graph)


@dataclass(frozen=True, eq=False)
class VecchiaSampler:
    field: Regressions
    rows: Ints
    """Those of the sites."""
    near: Ints
    weights: Floats
    remainder: Regressions

    def __call__(self, normals: Normals) -> tuple[Floats, Floats]:
        on_graph = self.field.root(normals(len(self.field.graph)))
        at_targets = self.remainder.root(normals(len(self.near)))
        return at_targets + products.gather(self.near, self.weights, on_graph), on_graph[self.rows]
