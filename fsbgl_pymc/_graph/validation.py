"""The default choice of penalty, by cross-validation.

The search runs from simple models to rich ones: one variance, one per level, one per function,
a lasso graph, then refinements of that graph. Each path ends once the held-out density worsens.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._types import Floats, Ints
from .choice import PenaltyChoice, Progress
from .dc import largest_penalty
from .folds import FOLDS, Folds, Trial
from .likelihood import PrecisionLikelihood
from .matrices import invert
from .recipe import Graph, Independent, unseen_share

_PRIORS = (256.0, 64.0, 16.0, 4.0, 1.0)
_BOOSTS = (1.4, 2.0, 2.8)
_GRID = 0.65 ** np.arange(11)
_DEGREE = 24  # a path may always go up to this mean number of neighbours
_REPLICATES_PER_NEIGHBOUR = 2  # and goes further only with this much information
_BOLD = 0.25  # the lower of the two settings of `Graph.caution`
_MATERIAL = 1.0  # a gain in log density per replicate that is worth a note
_STAGES = len(_GRID) + 4


def choose_by_validation(
    likelihood: PrecisionLikelihood,
    start: Floats,
    levels: Ints,
    weights: Floats,
    progress: Progress,
) -> PenaltyChoice:
    """Tune the pooled, adaptive lasso, and fit the best estimator to all the replicates."""
    simplest = Independent(invert(start).diagonal(), levels)
    if len(likelihood.scores) < FOLDS:
        choice = _without_validation(likelihood, simplest, weights)
    else:
        choice = _search(likelihood, simplest, weights, lambda done: progress(done, _STAGES))
    progress(_STAGES, _STAGES)
    return choice


def _without_validation(
    likelihood: PrecisionLikelihood, recipe: Independent, weights: Floats
) -> PenaltyChoice:
    solution = recipe.fit(likelihood)
    note = (
        f"Learning a graph takes at least {FOLDS} replicates, and there are "
        f"{len(likelihood.scores)}. Q has {_describe(recipe)}."
    )
    penalty = largest_penalty(likelihood, solution.precision, weights)
    return PenaltyChoice(recipe, solution, penalty, _describe(recipe), notes=(note,))


def _search(
    likelihood: PrecisionLikelihood,
    simplest: Independent,
    weights: Floats,
    report: Callable[[int], object],
) -> PenaltyChoice:
    folds, levels = Folds.of(likelihood), simplest.levels
    common = folds.independent(replace(simplest, levels=np.zeros_like(levels)))
    pilot = _best_diagonal(folds, common, simplest)
    report(1)

    # The grid starts where the first edge joins the fit to all the replicates.
    diagonal = pilot.recipe.fit(likelihood)
    variance = 1 / diagonal.precision.diagonal()
    graph = Graph(pilot.recipe, levels, weights, prior=min(pilot.recipe.prior, _PRIORS[1]))
    unit = graph.penalty(likelihood, variance, adaptive=False).weights
    thresholds = _GRID * largest_penalty(likelihood, diagonal.precision, unit)
    penalties = thresholds * unit.sum() / max(weights.sum(), 1)
    unseen = unseen_share(likelihood, variance)
    degree = max(_DEGREE, (1 - unseen) * likelihood.replicates / _REPLICATES_PER_NEIGHBOUR)
    lasso, scores, edges = _lasso_path(folds, graph, pilot, thresholds, degree, report)
    path = {
        "penalty": penalties[: len(scores)],
        "edges": np.array(edges),
        "score": np.array(scores) - common.score,
    }
    method = f"cross-validated, {_describe(pilot.recipe)}"
    edgeless = PenaltyChoice(
        pilot.recipe, diagonal, float(penalties[0]), method, path, folds=pilot.precisions
    )
    if lasso is None:
        return edgeless

    # Bolder estimators can drift, so the best one that converges on all the replicates is taken.
    candidates = [t for t in _refine(folds, pilot, lasso, unseen) if t.beats(pilot, errors=1)]
    if not candidates:
        return edgeless
    for done, trial in enumerate(reversed(candidates), _STAGES - 3):
        report(done)
        solution = trial.recipe.fit(likelihood)
        if solution.converged:
            break

    index = int(np.flatnonzero(thresholds == lasso.recipe.threshold)[0])
    notes: tuple[str, ...] = ()
    if index == len(scores) - 1 and scores[-1] - scores[-2] > _MATERIAL:
        notes = (
            "The held-out density was still rising at the edge of the penalty grid, so a denser "
            "graph may fit better. Try a smaller basis, or give a smaller penalty.",
        )
    method = "cross-validated, adaptive lasso" if trial.recipe.boost else "cross-validated lasso"
    return PenaltyChoice(
        trial.recipe, solution, float(penalties[index]), method, path, notes, trial.precisions
    )


def _best_diagonal(
    folds: Folds, common: Trial[Independent], by_level: Independent
) -> Trial[Independent]:
    """One variance, one per level, or one per function if that is clearly better."""
    tied = best = folds.independent(by_level, common) if by_level.levels.any() else common
    simple = tied if tied.beats(common) else common
    for prior in _PRIORS[1:]:
        trial = folds.independent(replace(by_level, prior=prior), best)
        if not trial.beats(best, errors=1):
            break
        best = trial
    return best if best.beats(simple, errors=1) else simple


def _lasso_path(
    folds: Folds,
    graph: Graph,
    pilot: Trial[Independent],
    thresholds: Floats,
    degree: float,
    report: Callable[[int], object],
) -> tuple[Trial[Graph] | None, list[float], list[int]]:
    """The best graph, if any beats the pilot, with the score and edges at each threshold tried."""
    best: Trial[Graph] | None = None
    last: Trial = pilot
    scores, edges, misses = [pilot.score], [0], 0
    for threshold in thresholds[1:][thresholds[1:] > 0]:
        last = folds.graph(replace(graph, threshold=threshold), pilot, last)
        scores.append(last.score)
        edges.append(last.edges)
        report(len(scores))
        if last.beats(best or pilot):
            best, misses = last, 0
        elif 2 * edges[-1] >= len(graph.levels) or best is not None:
            # A few chance edges come before the first real ones, so they do not count.
            misses += 2 if (best or pilot).beats(last, errors=2) else 1
        upcoming = edges[-1] * min(edges[-1] / max(edges[-2], 1), 3)
        if misses >= 2 or 2 * upcoming > degree * len(graph.levels):
            break
    return best, scores, edges


def _refine(
    folds: Folds, pilot: Trial[Independent], lasso: Trial[Graph], unseen: float
) -> list[Trial[Graph]]:
    """Ever better graphs: with the pooling tuned again, edges reweighted, and less caution."""
    pooled = _climb(
        lambda prior, best: folds.graph(replace(lasso.recipe, prior=prior), pilot, best),
        _PRIORS,
        _PRIORS.index(lasso.recipe.prior),
        lasso,
    )

    def boosted(boost: float, _: Trial[Graph]) -> Trial[Graph]:
        return folds.graph(replace(pooled.recipe, boost=boost), pilot, pooled)

    adaptive = _climb(boosted, _BOOSTS, 1, boosted(_BOOSTS[1], pooled))
    trials = [pooled, adaptive] if adaptive.improves_on(pooled) else [pooled]
    if unseen > 0.1:
        bold = folds.graph(replace(trials[-1].recipe, caution=_BOLD), pilot, trials[-1])
        if bold.improves_on(trials[-1]) and bold.beats(trials[-1], errors=1):
            trials.append(bold)
    return trials


def _climb(
    attempt: Callable[[float, Trial[Graph]], Trial[Graph]],
    ladder: Sequence[float],
    index: int,
    start: Trial[Graph],
) -> Trial[Graph]:
    """Walk from `start`, which lies at `index`, along the ladder while the score rises."""
    best = start
    for rungs in (ladder[:index][::-1], ladder[index + 1 :]):
        for rung in rungs:
            trial = attempt(rung, best)
            if not trial.improves_on(best):
                break
            best = trial
        if best is not start:
            break
    return best


def _describe(recipe: Independent) -> str:
    if np.isfinite(recipe.prior):
        return "one variance per function"
    return "one variance per level" if recipe.levels.any() else "one variance"
