"""A preconditioner for the gaps: a Markov field of their own, made from one for the whole field.

Under Vecchia's field, place i is b' y + sqrt(d) e given its coarser neighbours y. Finer places that
have data hold it back as a measurement of precision h would, which leaves it s b' y + sqrt(s d) e,
with s = 1 / (1 + d h), or s = 0 if it has a value itself. It then hands the precision
(1 - s) b^2 / d on to each neighbour. So M^-1 = R N^-1 R', with R = (I - S B)^-1 (S d)^(1/2) in each
field, and N the part of T^-1 that links places whose s is alike at successive times.

Single precision is enough for a preconditioner, and halves its time.
"""

from weakref import WeakKeyDictionary

import numpy as np

from ..._jit import jit
from ..._small_scale import Engine
from ..._small_scale.cholesky.solver import Cholesky
from ..._small_scale.markov.engine import VecchiaEngine
from ..._small_scale.markov.graph import Graph, Regressions
from ..._small_scale.markov.learned import LearnedGraph
from ..._small_scale.markov.unobserved import Unobserved
from ..._threads import side_by_side, spread
from ..._types import Bools, Floats, Ints
from ..precision import Precision
from .correlation import TimeCorrelation

_NEIGHBOURS = 10
_JITTER = 1e-9
_graphs = WeakKeyDictionary[Engine, Graph]()


def markov_field(precision: Precision) -> tuple[Regressions, Ints]:
    """One that is like the covariance, and the location of each of its rows, or -1."""
    engine, terms = precision.engine, precision.terms
    if isinstance(engine, VecchiaEngine) and isinstance(engine.graph, LearnedGraph):
        located = engine.widen(engine.transform(np.arange(1.0, engine.size + 1)[:, None]))
        return engine.graph.regressions(), located[:, 0].astype(np.int64) - 1
    if (graph := _graphs.get(engine)) is None:
        graph = _graphs[engine] = Graph.of(engine.geometry, engine.points, _NEIGHBOURS)
    nugget = np.empty(len(graph))
    nugget[graph.row] = terms.nugget + _JITTER * terms.kernel.variance_at(engine.points)
    return graph.regressions(terms.kernel, nugget), np.argsort(graph.row)


class MarkovPreconditioner:
    """M^-1, as a function of a residual."""

    def __init__(self, precision: Precision, correlation: TimeCorrelation, missing: Bools) -> None:
        (field, point), scale = markov_field(precision), precision.terms.scale
        graph, missing = field.graph, missing[point] | (point < 0)[:, None]
        self._structure = point, graph.schedule, graph.neighbours
        self._weights = field.weights.astype(np.float32)
        self._scale = (point >= 0) * (1.0 if scale is None else scale[point])
        shares = _shares(graph.schedule, graph.neighbours, field.weights, field.variances, missing)
        low, high = (f(shares, np.roll(shares, 1, axis=1)) for f in (np.minimum, np.maximum))
        links = correlation.bands[1] * low / np.maximum(high, 1e-300)
        steps, pivots = _factor(correlation.diagonal, links)
        sds = np.sqrt(shares * field.variances[:, None])
        self._terms = tuple(x.astype(np.float32) for x in (shares, sds, steps, 1 / pivots))

    def __call__(self, residual: Floats) -> Floats:
        out, flops = np.empty_like(residual), 4.0 * residual.size * self._weights.shape[1]
        terms = *self._structure, self._weights, self._scale, *self._terms
        spread(_apply, residual.shape[1], flops, *terms, residual, out)
        return out


class BlockPreconditioner:
    """Each field's own block of A, solved by a sparse factor of the Markov field's gaps.

    This is the dearer one, but it copes with places that their neighbours all but determine.
    """

    def __init__(self, precision: Precision, correlation: TimeCorrelation, missing: Bools) -> None:
        (field, point), scale = markov_field(precision), precision.terms.scale
        self._scale, self._diagonal = (
            np.ones(len(missing)) if scale is None else scale,
            correlation.diagonal,
        )
        nowhere = np.empty((0, 1), np.int32)

        def factor(t: int) -> tuple[int, Ints, Cholesky]:
            rows = np.flatnonzero(missing[point, t] | (point < 0))
            return t, point[rows], Unobserved(field.graph, rows, nowhere).given(field).cholesky

        self._blocks = side_by_side(factor, np.flatnonzero(missing.any(axis=0)).tolist(), 1e9)

    def __call__(self, residual: Floats) -> Floats:
        by_time = np.ascontiguousarray(np.moveaxis(residual * self._scale[:, None, None], -1, 0))

        def solve(block: tuple[int, Ints, Cholesky]) -> None:
            t, places, cholesky = block
            solved = cholesky.solve(by_time[t, places] * (places >= 0)[:, None])
            by_time[t, places[places >= 0]] = solved[places >= 0] / self._diagonal[t]

        side_by_side(solve, self._blocks, 1e9)
        return np.moveaxis(by_time, 0, -1) * self._scale[:, None, None]


@jit(fastmath={"contract"}, error_model="numpy")
def _shares(
    schedule: Ints, neighbours: Ints, weights: Floats, variances: Floats, missing: Bools
) -> Floats:
    """s, for each place and time."""
    held, shares = np.zeros(missing.shape), np.zeros(missing.shape)
    for i in schedule[::-1]:
        for t in range(missing.shape[1]):
            shares[i, t] = missing[i, t] / (1 + variances[i] * held[i, t])
        for j in range(neighbours.shape[1]):
            near = neighbours[i, j]
            if near >= 0:
                precision = weights[i, j] ** 2 / variances[i]
                for t in range(missing.shape[1]):
                    held[near, t] += (1 - shares[i, t]) * precision
    return shares


@jit(error_model="numpy")
def _factor(diagonal: Floats, links: Floats) -> tuple[Floats, Floats]:
    """N = L diag(pivots) L' for each place, where L is 1 on the diagonal and `steps` below it."""
    steps, pivots = np.zeros(links.shape), np.empty(links.shape)
    for i in range(len(links)):
        pivots[i, 0] = diagonal[0]
        for t in range(1, links.shape[1]):
            steps[i, t] = links[i, t] / pivots[i, t - 1]
            pivots[i, t] = diagonal[t] - steps[i, t] * links[i, t]
    return steps, pivots


@jit(fastmath={"contract"}, error_model="numpy")
def _apply(
    first: int,
    last: int,
    point: Ints,
    schedule: Ints,
    neighbours: Ints,
    weights: Floats,
    scale: Floats,
    shares: Floats,
    sds: Floats,
    steps: Floats,
    inverse_pivots: Floats,
    residual: Floats,
    out: Floats,
) -> None:
    count = shares.shape[1]
    x, own = np.empty(shares.shape, np.float32), np.empty(count, np.float32)
    for copy in range(first, last):
        for i in range(len(x)):
            for t in range(count):
                x[i, t] = residual[point[i], copy, t] * scale[i]
        for i in schedule[::-1]:
            for t in range(count):
                own[t] = shares[i, t] * x[i, t]
                x[i, t] *= sds[i, t]
            for j in range(neighbours.shape[1]):
                near = neighbours[i, j]
                if near >= 0:
                    weight, row = weights[i, j], x[near]
                    for t in range(count):
                        row[t] += weight * own[t]
        for start in range(0, len(x), 8):  # eight recursions at once hide each other's waiting
            stop = min(start + 8, len(x))
            for t in range(1, count):
                for i in range(start, stop):
                    x[i, t] -= steps[i, t] * x[i, t - 1]
            for i in range(start, stop):
                for t in range(count):
                    x[i, t] *= inverse_pivots[i, t]
            for t in range(count - 1, 0, -1):
                for i in range(start, stop):
                    x[i, t - 1] -= steps[i, t] * x[i, t]
        for i in schedule:
            own[:] = 0
            for j in range(neighbours.shape[1]):
                near = neighbours[i, j]
                if near >= 0:
                    weight, row = weights[i, j], x[near]
                    for t in range(count):
                        own[t] += weight * row[t]
            for t in range(count):
                x[i, t] = sds[i, t] * x[i, t] + shares[i, t] * own[t]
            if point[i] >= 0:
                result = out[point[i], copy]
                for t in range(count):
                    result[t] = x[i, t] * scale[i]
