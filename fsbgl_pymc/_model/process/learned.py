"""A process whose covariance among the training places was learned from the replicates.

It is a Markov field. A given site that is no training place becomes one more node of it, regressed
on its nearest earlier nodes under the parametric covariance. So it takes values at any sites.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data import Places
from ..._maps.sites import Sites
from ..._maps.surface import match
from ..._small_scale import Reach
from ..._small_scale.markov.domain import usual_neighbours
from ..._small_scale.markov.graph import Graph
from ..._small_scale.markov.learned import LearnedField, LearnedGraph
from ..._small_scale.markov.neighbourhoods import earlier_sites, site_ranks
from ..._small_scale.markov.solving import weights_of
from ..._types import Floats, Ints
from .contract import Law
from .kriging import SpatialLaw
from .layout import Layout
from .parametric import Parametric
from .volatile import Volatility, independent_law

_RUN = 1024
_JITTER = 1e-9
"""As a share of the variance, since a site may be given twice."""


@dataclass(frozen=True, eq=False)
class Nodes:
    """The parametric covariance at the rows of a graph, for the field divided by its scale."""

    parametric: Parametric
    graph: Graph
    nugget: Floats
    large: Floats
    """`Parametric.large_scale`."""

    @classmethod
    def of(cls, parametric: Parametric, graph: Graph, training: Places) -> "Nodes":
        nugget, large = _scaled_terms(parametric, training, np.argsort(graph.row))
        return cls(parametric, graph, nugget, large)

    def covariance(self, rows: Ints) -> Floats:
        """From (k, p) rows, padded with -1, to (k, p, p) blocks, padded with the identity."""
        graph, identity, real = self.graph, np.eye(rows.shape[1]), (rows >= 0)[..., None]
        blocks = self.parametric.kernel.within(graph.geometry, graph.lifted[rows])
        blocks += self.nugget[rows, None] * identity + self.large[rows] @ self.large[rows].mT
        return np.where(real & real.mT, blocks, identity)


def _scaled_terms(parametric: Parametric, places: Places, index: Ints) -> tuple[Floats, Floats]:
    local = parametric.maps(places, False).take(index).filled()
    large = parametric.large_scale(places.points[index]) / local.sd[..., None]
    return (local.nugget + local.interpolation) * np.ones(len(index)), large


@dataclass(frozen=True, eq=False)
class Learned:
    parametric: Parametric
    graph: LearnedGraph
    training: Places
    volatility: Volatility = 0.0

    @cached_property
    def _nodes(self) -> Nodes:
        return Nodes.of(self.parametric, self.graph, self.training)

    def layout(self, sites: Sites, given: Places, at: Places, reach: Reach, joint: bool) -> Layout:
        """Cell averages are those of the targets, so then it is the targets that must be nodes."""
        averaged, parametric = sites.averaging is not None, self.parametric
        targets = self._rows(at.points)
        own = targets if averaged else self._rows(sites.points)
        repeats = np.delete(np.arange(len(own)), np.unique(own, return_index=True)[1])
        own[repeats] = -1
        new = np.flatnonzero((own < 0) if averaged else (own < 0) & ~sites.empty)
        own[new] = len(self.graph) + np.arange(len(new))
        nodes = self._extended(at if averaged else given, new) if len(new) else self._nodes
        if len(new) and not averaged:
            known = np.vstack([self.training.points, sites.points[new]])
            at_sites = np.append(own[new], -1)[_among_last(at, known, len(new))]
            targets = np.where(targets < 0, at_sites, targets)
        assert isinstance(nodes.graph, LearnedGraph)
        field = LearnedField(
            nodes.graph,
            nodes.nugget,
            nodes.large,
            own,
            targets,
            None if parametric.basis is None else parametric.basis.reduced,
            parametric.root,
            parametric.maps(at, False).filled().sd * np.ones(len(at)),
        )
        return Layout(sites, at.points, None, field, reach, joint)

    def _rows(self, points: Floats) -> Ints:
        if not len(points):
            return np.empty(0, np.int64)
        index = match(self.graph.geometry, self.training.points, points)
        return np.where(index >= 0, self.graph.row[index], -1)

    def _extended(self, places: Places, new: Ints) -> Nodes:
        """With some of these places as further nodes, in a maximin order after the others."""
        old, first = self.graph, len(self.graph)
        lifted = np.vstack([old.lifted, old.geometry.lift(places.points[new])])
        width = max(old.neighbours.shape[1], min(usual_neighbours(old.geometry), len(lifted) - 1))
        rank = np.append(np.full(first, -1), site_ranks(old.geometry, lifted, first))
        near = earlier_sites(old.geometry, lifted, rank, width, first)
        padding = width - old.weights.shape[1]
        graph = LearnedGraph(
            old.geometry,
            lifted,
            np.vstack([np.pad(old.neighbours, ((0, 0), (0, padding)), constant_values=-1), near]),
            np.append(old.row, first + np.arange(len(new))),
            np.pad(old.weights, ((0, len(new)), (0, padding))),
            np.pad(old.variances, (0, len(new))),
        )
        nugget, large = _scaled_terms(self.parametric, places, new)
        nugget += _JITTER * self.parametric.kernel.variance_at(places.points[new])
        nugget, large = np.append(self._nodes.nugget, nugget), np.vstack([self._nodes.large, large])
        nodes = Nodes(self.parametric, graph, nugget, large)
        for rows in np.split(np.arange(first, len(graph)), range(_RUN, len(new), _RUN)):
            blocks = nodes.covariance(np.column_stack([graph.neighbours[rows], rows]))
            weights = graph.weights[rows] = weights_of(blocks)
            graph.variances[rows] = blocks[:, -1, -1] - (weights * blocks[:, -1, :-1]).sum(axis=1)
        return nodes

    def at(self, layout: Layout, given: Places, at: Places, measured: bool) -> Law:
        """A node's noise is in the Markov field, which says how much of it there can be."""
        law, field = self.parametric.at(layout, given, at, measured).spatial, layout.small_scale
        assert isinstance(field, LearnedField)
        target, own, none = law.target, law.given, np.array(0.0)
        if layout.sites.averaging is None:
            nugget = field.noise_at(field.target_rows, target.nugget + target.interpolation)
            target = replace(target, nugget=nugget, interpolation=none)
            own = replace(own, nugget=field.noise_at(field.site_rows, 0.0), interpolation=none)
        spatial = SpatialLaw(layout, law.kernel, np.array(1.0), own, target)
        return independent_law(spatial, self.volatility)


def _among_last(at: Places, known: Floats, count: int) -> Ints:
    """Which of the last `count` known points each target is, or -1."""
    return np.maximum(match(at.geometry, known, at.points) - (len(known) - count), -1)
