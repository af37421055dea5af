"""The Markov small scale: one Vecchia field, whose graph is fixed by the training places.

The training places, gaps and all, come first in the order. Given places that are not among them
follow, and targets are regressed on the two together.
"""

from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ..._geometry import Geometry
from ..._maps.sites import Sites
from ..._recent import Recent
from ..._types import Bools, Floats, Ints
from ..contract import Choice, Engine, Extension, Factor, Normals, Reach, Sampler
from ..kernel import COINCIDENT, Kernel
from .averaged import AveragedVecchiaEngine, AveragedVecchiaFactor, constraint_structure
from .engine import VecchiaEngine, VecchiaFactor, nugget_by_row
from .gram import Gram
from .graph import Graph
from .neighbourhoods import usual_count
from .targets import Targets, VecchiaExtension, VecchiaSampler

_NO_TARGETS = np.empty((0, 1), np.int32)


@dataclass(frozen=True)
class Vecchia:
    """For `engine=`: a small scale in which each place depends on its nearest earlier ones.

    Time and memory are linear in the places, whatever the covariance's range. It is a Gaussian
    model in its own right, which approaches the exact one as the neighbours increase.

    Parameters
    ----------
    neighbours
        How many each place has. The time grows with between their square and their cube.

    Examples
    --------
    >>> import fsbgl_pymc as fs
    >>> fit = fs.fit(fs.example_fields(), engine=fs.Vecchia(15), method="map", progressbar=False)
    >>> "15 neighbours" in str(fit)
    True
    """

    neighbours: int = 30

    def __post_init__(self) -> None:
        count = self.neighbours
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ValueError(f"`neighbours` must be a whole number of at least 1, not {count!r}.")


def usual_neighbours(geometry: Geometry) -> int:
    return usual_count(Vecchia().neighbours, geometry.variables)


@dataclass(frozen=True, eq=False)
class Markov:
    neighbours: int
    reference: Floats
    """The training places."""
    _graphs: Recent[Graph] = field(default_factory=lambda: Recent(1), repr=False)

    def domain(
        self, sites: Sites, targets: Floats, reach: Reach, joint: bool = False
    ) -> "MarkovDomain | AveragedDomain":
        if sites.averaging is not None:
            return AveragedDomain(sites, Graph.of(sites.geometry, targets, self.neighbours))
        return MarkovDomain(self, sites, targets)

    def graph_over(self, sites: Sites) -> tuple[Graph, Ints]:
        """The graph on the training places and the sites, and the row of each site."""
        index = _among(sites, self.reference)
        new = (index < 0) & ~sites.empty
        others, count = sites.points[new], len(self.reference)
        index[new] = count + np.arange(len(others))
        points = np.vstack([self.reference, others])
        graph = self._graphs.get(
            others.tobytes(), lambda: Graph.of(sites.geometry, points, self.neighbours, count)
        )
        return graph, graph.row[index]

    def describe(self) -> str:
        return f"{self.neighbours} neighbours"


@dataclass(frozen=True, eq=False)
class Survey(Markov):
    """For fields that each have places of their own. Only those become nodes of a latent field."""

    stride: float = 0.0
    """In the choice of neighbours, one step in time counts as this distance."""


def _among(sites: Sites, reference: Floats) -> Ints:
    """The row of `reference` that is each site, or -1. No row is taken twice."""
    if np.array_equal(sites.points, reference):
        return np.arange(len(reference))
    index, tree = np.full(len(sites), -1), cKDTree(sites.geometry.apart(reference))
    if len(reference):
        chords, nearest = tree.query(sites.geometry.apart(sites.points))
        same = np.flatnonzero(chords <= COINCIDENT * np.linalg.norm((tree.maxes - tree.mins)[:3]))
        rows, first = np.unique(nearest[same], return_index=True)
        index[same[first]] = rows
    return index


class MarkovDomain:
    def __init__(self, markov: Markov, sites: Sites, targets: Floats) -> None:
        self._markov, self._sites, self._points = markov, sites, targets

    @cached_property
    def _structure(self) -> tuple[Graph, Ints, Targets]:
        graph, rows = self._markov.graph_over(self._sites)
        return graph, rows, Targets(graph.geometry, graph, self._points, self._markov.neighbours)

    def engine(self, missing: Bools, varying_nugget: bool, scale: Floats | None = None) -> Choice:
        seen, markov = ~missing.all(axis=0), self._markov
        points = self._sites.points[seen]
        if len(self._points):
            graph, rows, targets = self._structure
            return Choice(VecchiaEngine(graph, points, rows[seen], targets.near), markov.describe())
        # For the likelihood alone, a place that is never seen can stay out, and so costs nothing.
        graph = Graph.of(self._sites.geometry, points, markov.neighbours)
        return Choice(VecchiaEngine(graph, points, graph.row, _NO_TARGETS), markov.describe())

    def extend(self, engine: Engine, factor: Factor, kernel: Kernel) -> Extension:
        assert isinstance(factor, VecchiaFactor)
        return VecchiaExtension(self._structure[2], factor)

    @cached_property
    def _alone(self) -> Targets:
        return Targets(self._sites.geometry, None, self._points, self._markov.neighbours)

    def sampler(self, kernel: Kernel, nugget: Floats) -> Sampler:
        if not len(self._sites):
            latent = self._alone.remainder(kernel, np.empty(0))
            return lambda normals: (latent.root(normals(len(self._points))), normals(0))
        graph, rows, targets = self._structure
        kept = ~self._sites.empty | np.zeros(len(rows), bool)
        nugget = nugget_by_row(graph, rows[kept], nugget[kept] if nugget.ndim else nugget)
        field, weights = graph.regressions(kernel, nugget), targets.regress(kernel, nugget)[0]
        return VecchiaSampler(field, rows, targets.near, weights, targets.remainder(kernel, nugget))


class AveragedDomain:
    """The sites are averages of the targets, which are the points of `graph.row`."""

    def __init__(self, sites: Sites, graph: Graph) -> None:
        self._sites, self._graph = sites, graph
        self._grams = Recent[Gram](1)

    def engine(self, missing: Bools, varying_nugget: bool, scale: Floats | None = None) -> Choice:
        assert self._sites.averaging is not None
        graph, seen = self._graph, np.flatnonzero(~missing.all(axis=0))
        own = self._sites.averaging[seen].sorted_indices()
        data = own.data if scale is None else own.data * scale[own.indices]
        averaging = sparse.csr_array(
            (data, graph.row[own.indices], own.indptr), (len(seen), len(graph))
        )
        gram = self._grams.get(seen.tobytes(), lambda: constraint_structure(graph, averaging))
        engine = AveragedVecchiaEngine(graph, self._sites.points[seen], averaging, gram)
        return Choice(engine, "cell averages")

    def extend(self, engine: Engine, factor: Factor, kernel: Kernel) -> Extension:
        assert isinstance(factor, AveragedVecchiaFactor)
        return factor

    def sampler(self, kernel: Kernel, nugget: Floats) -> Sampler:
        graph = self._graph
        field = graph.regressions(kernel, np.zeros(len(graph)))

        def draw(normals: Normals) -> tuple[Floats, Floats]:
            return field.root(normals(len(graph)))[graph.row], normals(0)

        return draw
