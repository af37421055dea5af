"""The last stage of a default fit: a Markov field learned about the fitted model, if it pays."""

from dataclasses import replace

import numpy as np

from ..._maps.maps import Constant
from ..._maps.means import GivenMean, anomalies
from ..._prediction import KrigingSystem
from ..._prediction.simulation import Simulator
from ..._prediction.volatility import estimate_volatility
from ..._small_scale import Markov, Vecchia
from ..._small_scale.markov.graph import Graph
from ..._small_scale.markov.learned import LearnedGraph, LocalCovariance
from ..._small_scale.markov.ordering import maximin
from ..._types import Bools, Floats, Ints
from ..models import models_at, parameter_draws
from ..progress import Report
from ..record import FitResult
from ..series import Series
from .blending import Neighbourhoods, blend
from .gaps import redrawn

FEWEST_REPLICATES = 10
MOST_PLACES = 60_000
"""Downscaling factors the precision of all the places that are not given."""
_NOISE_SHARE = 0.5
"""The most of a place's variance, given all the others, that is counted as noise."""


def learn_local_covariance(result: FitResult, series: Series | None, report: Report) -> FitResult:
    """From the innovations of a `series`, whose gaps are drawn again under what is learned."""
    places, residuals = result.fields.places, anomalies(result.mean, result.fields)[0]
    learnable = (~np.isnan(residuals)).sum(axis=0) >= FEWEST_REPLICATES
    if obstacle := _obstacle(result, learnable):
        return _having_chosen(result, f"none ({obstacle})")
    medians = {name: float(np.median(x)) for name, x in parameter_draws(result).items()}
    (model,) = models_at(result, GivenMean(Constant(0.0)).at, [medians], [result.precision])
    model = replace(model, inflation=1.0)
    try:
        large = model.large_scale(places.points)
    except ValueError:  # as for EOFs, at places with no data
        return _having_chosen(result, "none (the basis does not reach every place)")

    markov = result.small_scale
    count = markov.neighbours if isinstance(markov, Markov) else Vecchia().neighbours
    xyz, rank = places.geometry.embed(places.points), np.empty(len(places), np.int64)
    order = np.argsort(~learnable, kind="stable")
    leading = int(learnable.sum())
    rank[order] = np.append(maximin(xyz[order[:leading]]), leading + maximin(xyz[order], leading))
    graph = Graph.in_order(places.geometry, places.geometry.lift(places.points), rank, count)
    point, local = np.argsort(graph.row), model.at(places).filled()
    scale = (local.sd * np.ones(len(places)))[point, None]
    large = large[point] / scale

    def covariance(rows: Ints) -> Floats:
        small = model.kernel.within(graph.geometry, graph.lifted[rows])
        return small + local.nugget * np.eye(rows.shape[1]) + large[rows] @ large[rows].mT

    system = KrigingSystem.of([model], places, places)
    observed = ~np.isnan(residuals.T[point]) if series is None else ~series.missing[point]
    rounds = series.rounds if series else 0
    for done in range(rounds + 1):
        if series is None:
            values = _completed(system, residuals).T[point] / scale
        else:
            values = np.nan_to_num(series.innovations()).T[point] * series.spread / scale
        near = Neighbourhoods(graph.neighbours, values, observed, covariance)
        found = blend(near, rank[point], learnable[point])
        gains = found.gains
        if not gains.mean() > 2 * gains.std(ddof=1) / np.sqrt(len(gains)):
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
            series = redrawn(series, learned, model.kernel, places.points, scale[graph.row, 0])
    noise = np.minimum(local.nugget, _NOISE_SHARE / learned.regressions().precision_diagonal())
    coefficients, root = _coefficients(system, np.isnan(residuals).all(axis=0))
    kept = LocalCovariance(learned, noise, coefficients[point], root, learnable[point])
    volatility = 0.0 if result.clock else estimate_volatility(found.standardised.T, graph.xyz)
    result = replace(result, local=kept, figures=result.figures | {"local_volatility": volatility})
    gain = gains.sum() / observed[learnable[point]].sum()
    return _having_chosen(result, f"learned; it adds {gain:.2g} to a held-out value's log density")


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


def _completed(system: KrigingSystem, residuals: Floats) -> Floats:
    """With a draw from the model in each gap: one step of stochastic EM."""
    missing, completed = np.isnan(residuals), np.nan_to_num(residuals)
    rows = np.flatnonzero((missing & ~missing.all(axis=0)).any(axis=1))
    if len(rows):
        rngs = [np.random.default_rng(row) for row in rows]
        drawn = Simulator(system.for_joint_results()).draw(residuals[rows], 1, False, rngs)[0]
        completed[rows] = np.where(missing[rows], np.nan_to_num(drawn), completed[rows])
    return completed


def _coefficients(system: KrigingSystem, unseen: Bools) -> tuple[Floats, Floats]:
    """A and R, such that the coefficients given a whole scaled field y are N(A' y, R R')."""
    (conditioner,) = system.conditioners(unseen[None])
    (batch,) = conditioner.batches(np.where(unseen, np.nan, 0.0)[None])
    woodbury, engine = batch.woodbury, conditioner.system.engine
    coefficients = np.zeros((len(unseen), len(woodbury.posterior_root)))
    coefficients[conditioner.system.used] = (
        engine.restore(woodbury.update) @ woodbury.posterior_root.T
    )
    return coefficients, woodbury.posterior_root
