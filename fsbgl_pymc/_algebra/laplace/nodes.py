"""Where the small scale has its unknowns, and how it is carried from those to the targets.

Values at one place and time share a node. In a `Panel` every field has a node at every place. In a
`Scatter` each has only its own, so that the cost follows the observations.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
from scipy.spatial import cKDTree

from ... import _memory
from ..._data.times import Steps
from ..._geometry import Geometry
from ..._small_scale import Markov, SmallScale, Survey
from ..._small_scale.markov import blocks
from ..._small_scale.markov.graph import Graph, Regressions, require_room
from ..._small_scale.markov.targets import Targets
from ..._threads import cores
from ..._types import Bools, Floats, Ints
from ..series import TimeCorrelation
from ..woodbury import cholesky
from .priors import JITTER, ExactField, Independent, MarkovField, Prior, Repeated, Terms, fading


class Carried(NamedTuple):
    """The small scale at the targets of W fields: a regression on some nodes, and a remainder."""

    weights: Sequence[Floats]
    variances: Sequence[Floats]
    """The remainder's. Both have an entry for each field, as `Reach.near` has."""
    draw: Callable[[Floats], Floats]
    """To (W, m, draws) draws of the remainder, from standard normals for all the fields."""


@dataclass(frozen=True, eq=False)
class Reach:
    """For each wanted field: some of the targets, and the nodes `near` those, less an offset."""

    targets: Sequence[Ints | slice]
    near: Sequence[Ints]
    """(targets, k), padded with -1. Fields may share one array."""
    offsets: Ints
    carry: Callable[[Terms], Carried]


class Nodes(Protocol):
    """For fields that lie `lags` after each other, and values at some `fields` and `sites`."""

    lags: Floats
    prior: Prior
    of_value: Ints
    """Each value's node."""
    site: Ints
    """A site for each of the prior's places."""
    field: Ints
    xyz: Floats
    """Those two are for each node."""
    stride: float
    """The distance that takes as many nodes to cut across as one step in time does."""

    def reach(self, targets: Floats, wanted: Ints, asked: Bools | None) -> Reach:
        """It has at least the (W, m) targets that are `asked` for, and by default them all."""


@dataclass(frozen=True, eq=False)
class Cells:
    """The values that (N, n) fields have, listed field by field, in order of time."""

    steps: Steps
    """The fields that have unknowns."""
    fields: Ints
    """Each value's position among those."""
    sites: Ints

    @classmethod
    def of(cls, seen: Bools, steps: Steps, wanted: Ints | None = None) -> "Cells":
        """A field with no value has unknowns only if it is `wanted`."""
        kept = seen.any(axis=1)
        if wanted is not None:
            kept[wanted] = True
        steps = steps.only(kept)
        return cls(steps, *np.nonzero(seen[steps.order]))

    @property
    def rows(self) -> Ints:
        return self.steps.order[self.fields]

    def take(self, x: Any) -> Any:
        """From an array or a tensor that is 0-d, (n,), or (N or 1, n) with any axes before."""
        if x.ndim < 2:
            return x[self.sites] if x.ndim else x
        return x[..., self.rows % x.shape[-2], self.sites]


def nodes_for(
    small_scale: SmallScale,
    correlated: bool,
    geometry: Geometry,
    points: Floats,
    cells: Cells,
    kept: Ints | None = None,
) -> Nodes:
    """A panel has the `kept` sites, which by default are those that have values."""
    lags, fields, sites = cells.steps.lags, cells.fields, cells.sites
    if isinstance(small_scale, Survey):
        return Scatter(geometry, points, lags, fields, sites, small_scale)
    neighbours = small_scale.neighbours if isinstance(small_scale, Markov) else None
    kept = np.unique(sites) if kept is None else kept
    return Panel(geometry, points, lags, fields, sites, kept, neighbours if correlated else 0)


def stride_for(terms: Terms) -> float:
    """A `Survey`'s: somewhat less than the distance that costs as much correlation as a step.

    On simulated surveys the likelihood was nearest to the exact one between half of that and all.
    """
    assert terms.kernel is not None
    kernel, distances = terms.kernel, terms.kernel.lags.distances
    correlations = (kernel.values + kernel.directed.sum(axis=0)) / kernel.variance
    return 0.7 * float(
        distances[np.argmax(correlations <= max(float(terms.phi), 0.01))] or distances[-1]
    )


def _distinct(rows: Floats) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, and the set that each row is in."""
    _, first, index = np.unique(rows + 0.0, axis=0, return_index=True, return_inverse=True)
    return first, index.ravel()


def _times(lags: Floats) -> tuple[Floats, Floats]:
    """Each field's time within its series, and the number of that series."""
    times, series = np.cumsum(np.where(starts := np.isinf(lags), 0.0, lags)), np.cumsum(starts) - 1
    return times - times[starts][series], series


class Panel:
    """With `neighbours` the field is Vecchia's; with None it is exact, and with 0 only a nugget."""

    def __init__(
        self,
        geometry: Geometry,
        points: Floats,
        lags: Floats,
        fields: Ints,
        sites: Ints,
        kept: Ints,
        neighbours: int | None,
    ) -> None:
        self._geometry, self._neighbours, self.lags = geometry, neighbours, lags
        first, place = _distinct(geometry.lift(points[kept]))
        self.site, xyz = kept[first], geometry.embed(points[kept[first]])
        self.stride = 2 * float(np.linalg.norm(np.ptp(xyz, axis=0)))
        self.spatial: Independent | ExactField | MarkovField
        if neighbours:
            graph = Graph.of(geometry, points[self.site], neighbours)
            place, self.site, xyz = graph.row[place], self.site[np.argsort(graph.row)], graph.xyz
            self.spatial = MarkovField(graph)
            self.stride *= min(1.0, 0.5 * np.sqrt(neighbours / len(first)))
        elif neighbours is None:
            self.spatial = ExactField(geometry, points[self.site])
        else:
            self.spatial = Independent(len(first))
        self._points, self.place = points[self.site], np.full(len(points), -1)
        self.place[kept] = place
        self.prior: Prior = Repeated(self.spatial, lags)
        self.of_value = fields * len(first) + self.place[sites]
        self.field: Ints = np.repeat(np.arange(len(lags)), len(xyz))
        self.xyz = np.tile(xyz, (len(lags), 1))

    def reach(self, targets: Floats, wanted: Ints, asked: Bools | None) -> Reach:
        (near, regress), count = self._regression(targets), len(wanted)

        def carry(terms: Terms) -> Carried:
            weights, variances, root = regress(terms)

            def draw(normals: Floats) -> Floats:
                series = TimeCorrelation(self.lags, float(terms.phi)).colour(normals.T)[..., wanted]
                found = root(series.transpose(1, 0, 2).reshape(len(targets), -1))
                return found.reshape(len(targets), -1, count).transpose(2, 0, 1)

            return Carried([weights] * count, [variances] * count, draw)

        return Reach([slice(None)] * count, [near] * count, wanted * self.spatial.size, carry)

    def _regression(
        self, targets: Floats
    ) -> tuple[Ints, Callable[[Terms], tuple[Floats, Floats, Callable[[Floats], Floats]]]]:
        """For one field: the near places; and their weights, the variance left, and its root."""
        spatial, geometry, count = self.spatial, self._geometry, len(targets)
        if isinstance(spatial, Independent):
            none = np.empty((count, 0))
            return none.astype(np.int32), lambda _: (none, np.zeros(count), np.zeros_like)
        if isinstance(spatial, MarkovField):
            beside = Targets(geometry, spatial.graph, targets, self._neighbours or 1)

            def by_neighbours(terms: Terms) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
                assert terms.kernel is not None
                own = terms.kernel, terms.nugget * np.ones(spatial.size)
                return *beside.regress(*own), lambda z: beside.remainder(*own).root(z)

            return beside.near, by_neighbours
        lifted = geometry.lift(targets)

        def exactly(terms: Terms) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
            kernel = terms.kernel
            assert kernel is not None
            cross = kernel.between(geometry, lifted, geometry.lift(self._points))
            lower = cholesky(spatial.covariance(terms), "The covariance matrix")
            weights = scipy.linalg.cho_solve((lower, True), cross.T).T

            def root(z: Floats) -> Floats:
                what = f"Exact joint draws at {count:,} places"
                _memory.require(40.0 * count**2, what, "Fit with engine='vecchia'.")
                left = kernel.between(geometry, lifted, lifted) - weights @ cross.T
                return cholesky(left + JITTER * kernel.variance * np.eye(count), what) @ z

            return weights, (kernel.variance - (weights * cross).sum(axis=1)).clip(min=0), root

        return np.tile(np.arange(spatial.size, dtype=np.int32), (count, 1)), exactly


class Scatter:
    """One Vecchia field over space and time. Its nodes are taken in a random order."""

    def __init__(
        self,
        geometry: Geometry,
        points: Floats,
        lags: Floats,
        fields: Ints,
        sites: Ints,
        survey: Survey,
    ) -> None:
        self._geometry, self._count, self.lags = geometry, survey.neighbours, lags
        first, self.of_value = _distinct(np.column_stack([fields, geometry.lift(points[sites])]))
        self.site, self.field, self.stride = sites[first], fields[first], survey.stride
        self._lifted, self._timed = geometry.lift(points[self.site]), np.isfinite(lags).any()
        self.xyz, (self._clock, self._series) = self._lifted[:, :3], _times(lags)
        neighbours = self._earlier(self._lifted, self.field, 0)
        graph = Graph(geometry, self._lifted, neighbours, np.arange(len(first)))
        self.prior: Prior = MarkovField(graph, self._times(self.field))

    def _times(self, fields: Ints) -> Floats | None:
        return self._clock[fields] if self._timed else None

    def _located(self, lifted: Floats, fields: Ints) -> tuple[Floats, float]:
        """Four coordinates, and a distance that only points of different series lie beyond."""
        within = np.column_stack([lifted[:, :3], self.stride * self._clock[fields]])
        bound = 2 * float(np.linalg.norm(np.ptp(within, axis=0))) + self.stride
        within[:, 3] += 2 * bound * self._series[fields]
        return within, bound

    def _earlier(self, lifted: Floats, fields: Ints, first: int) -> Ints:
        """For the rows from `first` on: the nearest that come earlier, in an order of those rows.

        The order is a hash of each row's own coordinates, so other fields do not change it.
        """
        require_room(len(lifted), self._count)
        located, bound = self._located(lifted, fields)
        own = np.column_stack([lifted[first:, :3], self._clock[fields[first:]]]) + 0.0
        key = np.zeros(len(own), np.uint64)
        for bits in own.view(np.uint64).T:
            key = (key ^ bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
        order = np.append(np.arange(first), first + np.argsort(key, kind="stable"))
        found, start = np.empty((len(own), self._count), np.int32), first
        while start < len(order):  # at least half of each tree is earlier than those who ask
            stop = min(len(order), max(2 * start, start + self._count))
            tree = cKDTree(located[order[:stop]])
            near = tree.query(tree.data[start:], 4 * self._count, 0, 2, bound, cores())[1]
            near[near >= np.arange(start, stop)[:, None]] = -1
            picks = np.argsort(near < 0, axis=1, kind="stable")[:, : self._count]
            found[order[start:stop] - first] = np.append(order, -1)[
                np.take_along_axis(near, picks, 1)
            ]
            start = stop
        return found

    def reach(self, targets: Floats, wanted: Ints, asked: Bools | None) -> Reach:
        asked = np.ones((len(wanted), len(targets)), bool) if asked is None else asked
        first, (rows, columns) = len(self.field), np.nonzero(asked)
        by_field = partial(np.split, indices_or_sections=np.cumsum(asked.sum(axis=1))[:-1])
        require_room(len(rows), 4 * self._count)
        lifted = np.vstack([self._lifted, self._geometry.lift(targets)[columns]])
        fields = np.append(self.field, wanted[rows])
        located, bound = self._located(lifted, fields)
        ranks = range(1, 2 * self._count + 1)
        near = cKDTree(located[:first]).query(located[first:], ranks, 0, 2, bound, cores())[1]
        near = np.where(near < first, near, -1).astype(np.int32)

        def carry(terms: Terms) -> Carried:
            kernel = terms.kernel
            assert kernel is not None
            nugget = np.full(len(lifted), JITTER * kernel.variance)
            nugget[:first] = terms.nugget

            def regress(neighbours: Ints) -> tuple[Floats, Floats]:
                own = first, fading(self._times(fields), terms.phi)
                found = blocks.regress(self._geometry, kernel, lifted, nugget, neighbours, *own)
                return found[0], found[1].clip(min=0)

            def draw(normals: Floats) -> Floats:
                chain = self._earlier(lifted, fields, first)
                chain = np.take_along_axis(chain, np.argsort(chain < first, 1, kind="stable"), 1)
                (weights, variances), own = regress(chain), np.maximum(chain - first, -1)
                graph = Graph(self._geometry, lifted[first:], own, np.arange(len(own)))
                remainder = Regressions(graph, weights * (own >= 0), variances)
                return remainder.root(normals[wanted].reshape(len(own), -1)).reshape(
                    *asked.shape, -1
                )

            weights, variances = regress(near)
            return Carried(by_field(weights), by_field(variances), draw)

        return Reach(by_field(columns), by_field(near), np.zeros_like(wanted), carry)
