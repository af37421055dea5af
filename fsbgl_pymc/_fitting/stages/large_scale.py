"""Stage 2: Q, with everything else at the last mode."""

from dataclasses import replace

import numpy as np

from ..._bases import centre_distances
from ..._graph import bootstrap, estimate_precision
from .. import precisions, progress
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
    if state.form not in ("graph", "diagonal", "moments"):
        return replace(state, precision=parameters.precision)
    projection = state.structure.projection(parameters, state.values, state.weight)
    if state.form == "moments":
        gram = projection.gram[projection.group].mean(axis=0)
        return replace(state, precision=precisions.by_moments(basis, gram, projection.cross))

    penalty, geometry = options.penalty, state.fields.places.geometry
    if state.form == "diagonal":
        penalty = (
            _NO_EDGES / precisions.as_matrix(parameters.precision, basis.size).diagonal().min()
        )
    with progress.stage("Sparse precision Q", options.progressbar) as report:
        graph = estimate_precision(
            projection,
            penalty,
            start=parameters.precision,
            n_parameters=len(state.map.mode.point) - 1,
            levels=basis.level,
            distances=centre_distances(basis, geometry) if options.weight_by_distance else None,
            progress=report,
        )
        for _ in range(min(state.series.rounds, _MOST_REDRAWS) if state.series else 0):
            state = redraw(state, replace(parameters, precision=graph.precision))
            projection = state.structure.projection(parameters, state.values, state.weight)
            if (again := graph.recipe.fit(projection.likelihood)).converged:
                graph = replace(graph, precision=again.precision)
    state = replace(state, graph=graph, precision=graph.precision)
    if state.form == "graph":
        edges = np.count_nonzero(np.triu(graph.precision, 1))
        value = "a matrix" if np.ndim(graph.penalty) else f"{graph.penalty:.3g}"
        state = state.having_chosen(precision=f"{edges:,} edges; penalty {value} ({graph.method})")
    if resamples:
        with progress.stage("Bootstrap of Q", options.progressbar) as report:
            state = replace(state, resampled=bootstrap(projection, graph, resamples, rng, report))
    return state
