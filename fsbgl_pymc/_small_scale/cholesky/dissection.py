"""A sparse solver for unknowns that have places, on nothing but NumPy, SciPy and Numba.

The order is a nested dissection: a few vertices that separate the graph come last, after the two
sides, each of which is ordered in the same way. The places suggest where to cut.
It is 4.4 times faster than SuperLU (`benchmarks/by_hand.py`), which has no selected inverse.
"""

from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..._jit import jit
from ..._threads import single_blas_thread
from ..._types import Floats, Ints
from .branches import Branches
from .numeric import factorise, plan_updates
from .supernodal import SupernodalCholesky
from .symbolic import count_flops, find_supernodes, reorder

_LEAF = 160  # A part this small is not worth cutting.
_ANGLES = np.pi * np.arange(8) / 8
_BINS = 64
_LEFT, _RIGHT, _SEPARATOR = 0, 1, 2


class DissectionSolver:
    """The order and the layout of the factor, for one pattern and the places of its rows.

    Those have three coordinates or more. The `last` rows have no place, and stay last.
    """

    def __init__(self, indptr: Ints, indices: Ints, xyz: Floats, last: int = 0) -> None:
        self._pattern = reorder(indptr, indices, dissect(indptr, indices, xyz, last))
        self._nodes = find_supernodes(self._pattern.indptr, self._pattern.indices)
        self._branches, self._updates = Branches(self._nodes), plan_updates(self._nodes)
        self.flops = count_flops(self._nodes)
        self.size = int(self._nodes.value_start[-1])

    def factor(self, entries: Floats) -> SupernodalCholesky:
        """Factor a matrix, or raise NotPositiveDefinite. Threads may call this at once."""
        return factorise(self._pattern, self._nodes, self._branches, self._updates, entries)


class _Graph(NamedTuple):
    """Vertex v is joined to adjacent[starts[v] : starts[v + 1]]."""

    starts: Ints
    adjacent: Ints


@single_blas_thread()
def dissect(indptr: Ints, indices: Ints, xyz: Floats, last: int = 0) -> Ints:
    """An order of the rows of a pattern in which its factor stays sparse."""
    n = len(indptr) - 1
    half = csr_array((np.ones(len(indices), bool), indices, indptr), shape=(n, n))
    whole = half + half.T
    graph = _Graph(whole.indptr.astype(np.int64), whole.indices.astype(np.int32))
    sides = np.repeat(np.array([_LEFT, _SEPARATOR], np.int8), [n - last, last])
    return _order(graph, np.asarray(xyz, np.float64), sides)


def _order(graph: _Graph, xyz: Floats, sides: Ints) -> Ints:
    """The components that the separator leaves, each dissected in turn, and then the separator."""
    found, edges = _components(graph, sides)
    for k in np.flatnonzero(np.diff(edges) > _LEAF):
        vertices = np.sort(found[edges[k] : edges[k + 1]])
        part, points = _subgraph(graph, vertices), xyz[vertices]
        found[edges[k] : edges[k + 1]] = vertices[_order(part, points, _separate(part, points))]
    return np.concatenate([found, np.flatnonzero(sides == _SEPARATOR)])


def _separate(graph: _Graph, xyz: Floats) -> Ints:
    """The side of each vertex: the best of many straight cuts, then thinned from either side."""
    n = len(xyz)
    centred = xyz - xyz.mean(axis=0)
    axes = np.linalg.eigh(centred.T @ centred)[1]
    along = centred @ (axes[:, -2:] @ [np.sin(_ANGLES), np.cos(_ANGLES)])
    bins = np.empty(along.shape, np.int32)
    np.put_along_axis(bins, along.argsort(axis=0), np.arange(n)[:, None] * _BINS // n, axis=0)
    # The cut after bin b has `left` vertices before it, and `rim` of those reach across.
    left, within = _cumulative_counts(graph, bins)
    rim, right = left - within, n - left
    useful = np.minimum(left, right) >= n / 5
    cost = np.where(useful, (rim + 1) / (within * right + 1), np.inf)
    direction, cut = np.unravel_index(np.argmin(cost), cost.shape)
    sides = np.where(bins[:, direction] <= cut, _SEPARATOR, _RIGHT).astype(np.int8)
    best, least = np.full(n, _SEPARATOR, np.int8), np.inf  # Near a clique, no cut leaves two sides.
    for side in cycle((_RIGHT, _LEFT)):
        _thin(graph, sides, side)
        sizes = np.bincount(sides, minlength=3)
        apart = sizes[_LEFT] * sizes[_RIGHT]
        if not apart or sizes[_SEPARATOR] / apart >= least:
            break
        best, least = sides.copy(), sizes[_SEPARATOR] / apart
    return best


@jit()
def _components(graph: _Graph, sides: Ints) -> tuple[Ints, Ints]:
    """The vertices outside the separator, by component, and where each component begins."""
    starts, adjacent = graph
    seen = sides == _SEPARATOR
    found, edges = np.empty(len(sides), np.int64), np.zeros(len(sides) + 1, np.int64)
    count = done = components = 0
    for root in range(len(sides)):
        if seen[root]:
            continue
        found[count], seen[root] = root, True
        count += 1
        while done < count:
            for v in adjacent[starts[found[done]] : starts[found[done] + 1]]:
                if not seen[np.uint32(v)]:
                    found[count], seen[v] = v, True
                    count += 1
            done += 1
        components += 1
        edges[components] = count
    return found[:count], edges[: components + 1]


@jit()
def _subgraph(graph: _Graph, vertices: Ints) -> _Graph:
    starts, adjacent = graph
    renamed, room = np.full(len(starts) - 1, -1, np.int32), 1
    for k, v in enumerate(vertices):
        renamed[v] = k
        room += starts[v + 1] - starts[v]
    new_starts, kept = np.zeros(len(vertices) + 1, np.int64), np.empty(room, np.int32)
    count = 0
    for k, v in enumerate(vertices):
        for w in adjacent[starts[v] : starts[v + 1]]:
            name = kept[np.uint64(count)] = renamed[np.uint32(w)]
            count += name >= 0
        new_starts[k + 1] = count
    return _Graph(new_starts, kept[:count])


@jit()
def _cumulative_counts(graph: _Graph, bins: Ints) -> tuple[Ints, Ints]:
    """By direction and bin: the vertices up to that bin, and those whose neighbours all are."""
    starts, adjacent = graph
    n, directions = bins.shape
    own, farthest = np.zeros((directions, _BINS), np.int64), np.zeros((directions, _BINS), np.int64)
    reach = np.empty(directions, np.int32)
    for v in range(n):
        for d in range(directions):
            reach[d] = bins[v, d]
        for w in adjacent[starts[v] : starts[v + 1]]:
            for d in range(directions):
                reach[d] = max(reach[d], bins[np.uint32(w), d])
        for d in range(directions):
            own[d, bins[v, d]] += 1
            farthest[d, reach[d]] += 1
    for d in range(directions):
        for b in range(1, _BINS):
            own[d, b] += own[d, b - 1]
            farthest[d, b] += farthest[d, b - 1]
    return own, farthest


@jit()
def _thin(graph: _Graph, sides: Ints, side: int) -> None:
    """Replace the separator by the fewest vertices that cover its edges to `side`.

    By König's theorem they follow from a largest matching. The vertices that a failed search for
    a partner reaches leave the separator if they are in it, and join it if they are not.
    """
    starts, adjacent = graph
    n = len(sides)
    partner, reached_from = np.full(n, -1), np.full(n, -1)
    searched, queue = np.full(n, -1), np.empty(n, np.int64)
    for root in range(n):
        if sides[root] != _SEPARATOR or partner[root] >= 0:
            continue
        queue[0], count, done, free = root, 1, 0, -1
        while done < count and free < 0:
            v = queue[done]
            done += 1
            for w in adjacent[starts[v] : starts[v + 1]]:
                if sides[w] == side and searched[w] != root:
                    searched[w], reached_from[w] = root, v
                    if partner[w] < 0:
                        free = w
                        break
                    queue[count] = partner[w]
                    count += 1
        if free < 0:
            for v in queue[:count]:
                sides[v] = 1 - side
                if v != root:
                    sides[partner[v]] = _SEPARATOR
        while free >= 0:
            v = reached_from[free]
            displaced = partner[v]
            partner[free], partner[v], free = v, free, displaced
