"""Stage 2: Q, with everything else at the last mode."""

from dataclasses import replace

import numpy as np

from ..._bases import centre_distances
from ..._graph import PrecisionEstimate, Projection, bootstrap, estimate_precision
from ..._pymc.structure import Structure
from ..._types import Floats
from .. import precisions, progress
from ..options import Options
from ..state import FitState
from .expectation import redraw

_NO_EDGES = 1e12
"""A penalty, over the least precision, that leaves Q diagonal."""
_MOST_REDRAWS = 2
"""Of the gaps, which hide less of the large scale than of the small."""


def estimate_large_scale(state: FitState, resamples: int, rng: np.random.Generator) -> FitState:
    basis, options, parameters = state.structure.basis, state.options, state.map.parameters
    if basis is None:
        return state
    state = state.having_chosen(precision=precisions.FORMS.get(state.form, "given"))
    if state.form not in precisions.LEARNED:
        return replace(state, precision=parameters.precision)
    projection = state.structure.projection(parameters, state.values, state.weight)
    own = state.structure, state.form, parameters.precision, len(state.map.mode.point), options
    with progress.stage("Sparse precision Q", options.progressbar) as report:
        precision, graph = learn_precision(projection, *own, report)
        if graph is None:
            return replace(state, precision=precision)
        for _ in range(min(state.series.rounds, _MOST_REDRAWS) if state.series else 0):
            state = redraw(state, replace(parameters, precision=graph.precision))
            projection = state.structure.projection(parameters, state.values, state.weight)
            if (again := graph.recipe.fit(projection.likelihood)).converged:
                graph = replace(graph, precision=again.precision)
    state = replace(state, graph=graph, precision=graph.precision)
    if state.form == "graph":
        state = state.having_chosen(precision=describe_graph(graph))
    if resamples:
        with progress.stage("Bootstrap of Q", options.progressbar) as report:
            state = replace(state, resampled=bootstrap(projection, graph, resamples, rng, report))
    return state


def learn_precision(
    projection: Projection,
    structure: Structure,
    form: str,
    start: Floats,
    n_parameters: int,
    options: Options,
    report: progress.Report,
) -> tuple[Floats, PrecisionEstimate | None]:
    """Q in one of the `LEARNED` forms, with the search for it if there was one."""
    basis = structure.basis
    assert basis is not None
    if form == "moments":
        gram = projection.gram[projection.group].mean(axis=0)
        return precisions.by_moments(basis, gram, projection.cross), None
    penalty, geometry = options.penalty, structure.likelihood.system.engine.geometry
    if form == "diagonal":
        penalty = _NO_EDGES / precisions.as_matrix(start, basis.size).diagonal().min()
    graph = estimate_precision(
        projection,
        penalty,
        start=start,
        n_parameters=n_parameters - 1,
        levels=basis.level,
        distances=centre_distances(basis, geometry) if options.weight_by_distance else None,
        progress=report,
    )
    return graph.precision, graph


def describe_graph(graph: PrecisionEstimate) -> str:
    edges = np.count_nonzero(np.triu(graph.precision, 1))
    value = "a matrix" if np.ndim(graph.penalty) else f"{graph.penalty:.3g}"
    return f"{edges:,} edges; penalty {value} ({graph.method})"
