"""The last stage of a default fit: a Markov field learned about the fitted model, if it pays."""

from dataclasses import replace

import numpy as np

from ..._data import Places
from ..._folds import clearly_better
from ..._mean.estimates import EmpiricalMean, anomalies
from ..._model import Conditional, JointLaw, Model, Observations
from ..._model.model import Mean
from ..._model.process import Parametric
from ..._model.process.learned import Nodes
from ..._small_scale import Markov
from ..._small_scale.markov.domain import usual_neighbours
from ..._small_scale.markov.graph import Graph
from ..._small_scale.markov.learned import LearnedGraph
from ..._small_scale.markov.neighbourhoods import site_ranks
from ..._types import Bools, Floats
from ..models import median_process
from ..progress import Report
from ..record import FitResult, LocalCovariance
from ..series import FilledSeries
from ..volatility import estimate_volatility
from .blending import Neighbourhoods, blend
from .gaps import redrawn

FEWEST_REPLICATES = 10
MOST_PLACES = 60_000
"""Downscaling factors the precision of all the places that are not given."""


def learn_local_covariance(
    result: FitResult, series: FilledSeries | None, report: Report
) -> FitResult:
    """From the innovations of a `series`, whose gaps are drawn again under what is learned."""
    result = replace(result, local=None)
    places, residuals = result.fields.places, anomalies(result.mean, result.fields)[0]
    cycle = result.mean.cycle if isinstance(result.mean, EmpiricalMean) else None
    fewest = FEWEST_REPLICATES + (0 if cycle is None else len(cycle.maps))
    learnable = (~np.isnan(residuals)).sum(axis=0) >= fewest
    if obstacle := _obstacle(result, learnable):
        return _having_chosen(result, f"none ({obstacle})")
    process = replace(median_process(result), volatility=0.0)
    markov = result.small_scale
    count = markov.neighbours if isinstance(markov, Markov) else usual_neighbours(places.geometry)
    geometry, rank = places.geometry, np.empty(len(places), np.int64)
    lifted, order = geometry.lift(places.points), np.argsort(~learnable, kind="stable")
    leading = int(learnable.sum())
    rank[order[:leading]] = site_ranks(geometry, lifted[order[:leading]])
    rank[order[leading:]] = leading + site_ranks(geometry, lifted[order], leading)
    graph = Graph.in_order(geometry, lifted, rank, count)
    try:
        nodes = Nodes.of(process, graph, places)
    except ValueError:  # as for EOFs, at places with no data
        return _having_chosen(result, "none (the basis does not reach every place)")
    point, local = np.argsort(graph.row), process.maps(places, True).filled()
    scale = (local.sd * np.ones(len(places)))[point, None]
    observed = ~np.isnan(residuals.T[point]) if series is None else ~series.missing[point]
    rounds, design = series.rounds if series else 0, np.empty((len(residuals), 0))
    if isinstance(result.mean, EmpiricalMean):
        design = result.mean.design(result.fields)
        design = design if series is None else series.correlation.whiten(design[series.rows].T).T
    observed = observed[:, design.shape[1] :]
    for done in range(rounds + 1):
        if series is None:
            values = _completed(process, places, residuals).T[point] / scale
        else:
            values = np.nan_to_num(series.innovations()).T[point] * series.spread / scale
        values = _contrasts(values, design)
        near = Neighbourhoods(graph.neighbours, values, observed, nodes.covariance)
        found = blend(near, rank[point], learnable[point])
        gains = found.gains
        if not clearly_better(gains):
            return _having_chosen(result, "none (it did no better on held-out replicates)")
        learned = LearnedGraph(
            graph.geometry,
            graph.lifted,
            graph.neighbours,
            graph.row,
            found.weights,
            found.variances,
        )
        report(done + 1, rounds + 1)
        if series is not None and done < rounds:
            series = redrawn(series, learned, process.kernel, places.points, scale[graph.row, 0])
    each = [
        0.0 if result.clock else estimate_volatility(found.standardised[rows].T, graph.xyz[rows])
        for rows in geometry.rows_by_variable(graph.lifted)
    ]
    volatility = tuple(each) if len(each) > 1 else each[0]
    result = replace(result, local=LocalCovariance(learned, volatility))
    gain = gains.sum() / observed[learnable[point]].sum()
    return _having_chosen(result, f"learned; it adds {gain:.2g} to a held-out value's log density")


def _contrasts(anomalies: Floats, design: Floats) -> Floats:
    """N - p independent fields, from (n, N) anomalies about a mean that has p terms at each place.

    Such anomalies add up to 0, so the rest would give a held-out block away. Householder's
    reflections turn the design into the first p replicates, and change the others but little.
    """
    count, size = design.shape
    both = np.vstack([design.T, anomalies * np.sqrt(1 - size / count)]) if size else anomalies
    for _ in range(size):
        mirror = both[0].copy()
        mirror[0] += np.copysign(np.linalg.norm(mirror), mirror[0])
        both = (both - np.outer(both @ mirror, mirror) * (2 / (mirror @ mirror)))[1:, 1:]
    return both


def _obstacle(result: FitResult, learnable: Bools) -> str | None:
    places = result.fields.places
    if learnable.sum() < 3:
        return f"that takes {FEWEST_REPLICATES} replicates"
    if len(places) > MOST_PLACES:
        return f"there are over {MOST_PLACES:,} places"
    if result.errors is not None or places.has_repeats:
        return "the measurements have errors of their own"
    return None


def _having_chosen(result: FitResult, words: str) -> FitResult:
    return replace(result, choices=result.choices | {"local": words})


def _completed(process: Parametric, places: Places, residuals: Floats) -> Floats:
    """With a draw from the process in each gap: one step of stochastic EM."""
    missing, completed = np.isnan(residuals), np.nan_to_num(residuals)
    rows = np.flatnonzero((missing & ~missing.all(axis=0)).any(axis=1))
    if len(rows):
        law = JointLaw.of([Model(Mean(), process)], places, places, joint=True)
        drawn = Conditional.of(law, Observations(residuals[rows])).draws(1, False, 0)[0]
        completed[rows] = np.where(missing[rows], np.nan_to_num(drawn), completed[rows])
    return completed
