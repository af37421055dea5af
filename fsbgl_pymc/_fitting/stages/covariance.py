"""The default covariance: whether the fields have a long scale beside their short one.

The likelihood is ruled by the shortest distances, and so can prefer a covariance that fails across
wide gaps. Each candidate therefore predicts blocks that are held out of the training fields.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..._data import Places
from ..._folds import spatial_blocks
from ..._model import Conditional, JointLaw, Observations
from ..._pymc import Posterior
from ..._pymc.matern_family import TwoScaleMatern
from ..._small_scale import Markov, SmallScale, Vecchia
from ..._small_scale.markov.ordering import maximin
from ..._types import Bools, Floats, Ints
from ..progress import Report
from ..state import FitState
from .mode import ROUGH, find_map

_FEWEST_PLACES, _MOST_PLACES = 100, 30_000
_MOST_EXACT = 2000
_EVIDENCE = 3.0
"""In log density, for two more parameters. With less, there is no long scale to test."""
_REPLICATES = 16
_BLOCKS, _HELD_EVERY = 64, 5
_GAP_SHARES = (0.08, 0.6)
"""Between these shares of the data, the fields' own gaps shape the blocks."""


def choose_covariance(state: FitState, report: Report) -> FitState:
    """From a state at its mode under one tapered Matern."""
    cov = state.structure.cov
    if not state.options.chooses_covariance or cov is None or len(state.used) < _FEWEST_PLACES:
        return state
    longer = TwoScaleMatern(max_support=cov.max_support, terrain_ranges=cov._terrain)
    structure = replace(state.structure, cov=longer)
    both = find_map(replace(state, structure=structure), report, ROUGH, guesses=_two_scales(state))
    if _log_likelihood(both) - _log_likelihood(state) < _EVIDENCE:
        return state
    one, two = held_out_crps([state, both])
    scores = f"CRPS {two.mean():.3g} with it and {one.mean():.3g} without, on held-out blocks"
    if two.mean() >= one.mean():
        return state.having_chosen(covariance=f"no long scale ({scores})")
    return both.having_chosen(covariance=f"a long scale is added ({scores})")


def _two_scales(state: FitState) -> dict[str, float]:
    """A start for the long term, since a poor one can end with the two terms' roles exchanged."""
    point = {name: float(x.values.flat[0]) for name, x in state.map.point.items()}
    return {
        "long_variance_log__": np.log(point["variance"] / 2),
        "long_range_log__": np.log(point["range"] * state.structure.scales.extent) / 2,
    }


def _log_likelihood(state: FitState) -> float:
    densities = state.likelihood.evaluate(state.map.parameters, state.values).log_density
    return state.weight * float(densities.sum())


def held_out_crps(states: list[FitState]) -> list[Floats]:
    """Each state's score of each held-out value, under its mode."""
    places, residuals = states[0].fields.places, states[0].residuals
    truth = residuals[:: -(-len(residuals) // _REPLICATES)]
    models = [Posterior(s.map.observation, s.map.point)._models(1)[0] for s in states]
    neighbours = _judging_neighbours(states[0], models[0].process.parametric.small_scale)
    if neighbours is not None:
        # What is judged is the reach across gaps, which evenly spread places show as well.
        rows = np.flatnonzero(maximin(places.geometry.embed(places.points)) < _MOST_PLACES)
        places, truth = places.take(rows), truth[:, rows]
        thinned = Markov(neighbours, places.points)
        models = [
            replace(x, process=replace(x.process.parametric, small_scale=thinned)) for x in models
        ]
    held, given = held_out_places(places, ~np.isnan(truth).all(axis=0)), truth.copy()
    given[:, held] = np.nan
    law, scores = JointLaw.of(models, places, places.take(held)), []
    for component in law.components:
        alone = Conditional.of(replace(law, components=(component,)), Observations(given))
        crps = alone.forecast().against(truth[:, held])["crps"]
        scores.append(crps[~np.isnan(crps)])
    return scores


def _judging_neighbours(state: FitState, small_scale: SmallScale) -> int | None:
    """Those of a Markov field to predict the blocks with, if the fit's own engine cannot."""
    count = len(state.fields.places)
    if isinstance(small_scale, Markov):
        return small_scale.neighbours if count > _MOST_PLACES else None
    # A globe with holes loses the zonal engine, and no other exact one affords its support.
    zonal = state.likelihood.system.engine.name == "zonal"
    return Vecchia().neighbours if zonal and count > _MOST_EXACT else None


def held_out_places(places: Places, seen: Bools) -> Ints:
    """Those under the gaps, once these are turned half round; or else compact blocks."""
    xyz, rows = places.geometry.embed(places.points), np.flatnonzero(seen)
    if not seen.all():
        opposite = cKDTree(xyz).query(2 * xyz.mean(axis=0) - xyz[rows])[1]
        held = rows[~seen[opposite]]
        if _GAP_SHARES[0] <= len(held) / len(rows) <= _GAP_SHARES[1]:
            return held
    return np.sort(np.concatenate(spatial_blocks(xyz, rows, _BLOCKS)[::_HELD_EVERY]))
