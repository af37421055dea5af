"""Each place's regression on its neighbours, from the whole record.

The prior is that of `local.blending`. The data enter only through the sums of products of pairs
of neighbours, in a few periods that serve as held-out blocks.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.special import softmax

from ..._algebra.series import TimeCorrelation
from ..._data.times import Clock
from ..._jit import jit
from ..._model.process.learned import Nodes
from ..._threads import side_by_side
from ..._types import Floats, Ints
from ..local.blending import log_densities, regressions_of, ridge_slopes, whitener_of
from ..models import median_process, medians
from ..progress import Report
from ..record import FitResult
from . import passes
from .reading import Departures, Stream

_LEAST_GAIN = 2
"""The complete fields must be this many times the sample, whose gaps were filled."""
_RUN = 500


@jit(fastmath=True)
def _pair_products(values: Floats, starts: Ints, others: Ints) -> Floats:
    sums = np.empty(len(others))
    for row in range(len(starts) - 1):
        for pair in range(starts[row], starts[row + 1]):
            own, other, product = values[row], values[others[pair]], 0.0
            for t in range(len(own)):
                product += own[t] * other[t]
            sums[pair] = product
    return sums


@dataclass(frozen=True, eq=False)
class _Products:
    variables: list[Departures]
    columns: Ints
    """The training place of each row of the graph that is learned."""
    scale: Floats
    pairs: sparse.csr_array
    clock: Clock | None
    phi: float

    def __call__(self, positions: dict[Hashable, Ints], blocks: list[np.ndarray]) -> passes.Sums:
        remaining = iter(blocks)
        chunks = [read(positions, remaining) for read in self.variables]
        values = np.hstack([x.fields.values for x in chunks]).T[self.columns] / self.scale[:, None]
        complete = ~np.isnan(values).any(axis=0)
        if self.clock is None or not complete.any():
            values = values[:, complete]
        else:
            steps = self.clock.steps(chunks[0].fields.replicates, "the fields").only(complete)
            values = TimeCorrelation(steps.lags, self.phi).whiten(values[:, steps.order])
        sums = _pair_products(np.ascontiguousarray(values), self.pairs.indptr, self.pairs.indices)
        wild = np.array([x.wild for x in chunks])
        return {"products": sums, "count": np.array(complete.sum()), "wild": wild}


def refit_local_covariance(
    record: FitResult, streams: Sequence[Stream], report: Report
) -> FitResult | None:
    """None if too few fields have a value at every place that was learned."""
    assert record.local is not None
    graph, places, seen = record.local.graph, record.fields.places, ~np.isnan(record.fields.values)
    point, count = np.argsort(graph.row), streams[0].replicates.count
    rows = np.flatnonzero(seen.any(axis=0)[point])
    if seen[:, point[rows]].all(axis=1).mean() * count < _LEAST_GAIN * len(seen):
        return None
    process = replace(median_process(record), volatility=0.0)
    scale = (process.maps(places, True).filled().sd * np.ones(len(places)))[point[rows]]
    members = np.column_stack([graph.neighbours[rows], rows])
    position = np.full(len(graph) + 1, -1)  # the last entry is for the padding
    position[rows] = np.arange(len(rows))
    pairs = _pairs(position[members])

    margins = [record] if record.margins is None else record.margins.records.values()
    each = [stream.departures(x) for stream, x in zip(streams, margins, strict=True)]
    phi, arrays = medians(record).get("phi", 0.0), [x for _, own in each for x in own]
    job = _Products([read for read, _ in each], point[rows], scale, pairs, record.clock, phi)
    periods = passes.by_period(job, arrays, streams[0].replicates, report)
    for stream, wild in zip(streams, np.sum([x["wild"] for x in periods], axis=0), strict=True):
        stream.wild.append(int(wild))
    periods = [sums for sums in periods if sums["count"]]
    total = sum(int(sums["count"]) for sums in periods)
    if len(periods) < 2 or total < _LEAST_GAIN * len(seen):
        return None

    covariance = Nodes.of(process, graph, places).covariance
    weights, variances = graph.weights.copy(), graph.variances.copy()
    keys = np.repeat(np.arange(len(rows)), np.diff(pairs.indptr)) * len(rows) + pairs.indices

    def regress(run: Ints) -> None:
        own, whitener = position[members[run]], whitener_of(covariance(members[run]))
        low, high = (f(own[:, :, None], own[:, None]) for f in (np.minimum, np.maximum))
        entries = np.searchsorted(keys, low * len(rows) + high).clip(max=len(keys) - 1)
        grams = [whitener @ (x["products"][entries] * (low >= 0)) @ whitener.mT for x in periods]
        change, squares = _averaged_ridges(grams, total)
        weights[rows[run]], plain = regressions_of(whitener, change)
        variances[rows[run]] = plain * np.maximum(squares / total, 1e-8)

    side_by_side(regress, np.array_split(np.arange(len(rows)), -(-len(rows) // _RUN)), 1e9)
    learned = replace(graph, weights=weights, variances=variances)
    return replace(record, local=replace(record.local, graph=learned))


def _pairs(members: Ints) -> sparse.csr_array:
    """The upper triangle of those that meet in some neighbourhood. `members` is padded with -1."""
    owners, real = np.indices(members.shape)[0], members >= 0
    entries = np.ones(real.sum(), bool), (owners[real], members[real])
    incidence = sparse.csr_array(entries, (len(members),) * 2)
    pairs = sparse.triu(incidence.T @ incidence, format="csr")
    pairs.sort_indices()
    return pairs


def _averaged_ridges(grams: list[Floats], count: int) -> tuple[Floats, Floats]:
    """The (k, m) slopes, averaged over the priors by their held-out density, and those errors."""
    total = np.sum(grams, axis=0)
    held_out = [ridge_slopes(total - gram) for gram in grams]

    def squares(slopes: Sequence[Floats]) -> Floats:
        contrasts = [np.dstack([-x, np.ones(x.shape[:2])]) for x in slopes]
        each = zip(contrasts, grams, strict=True)
        return np.sum([np.sum(x @ gram * x, axis=2) for x, gram in each], axis=0)

    shares = softmax(log_densities(squares(held_out), np.array(count)), axis=1)[:, None]
    return (shares @ ridge_slopes(total))[:, 0], squares([shares @ x for x in held_out])[:, 0]
