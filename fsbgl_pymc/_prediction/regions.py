"""Weighted averages over the targets, such as regional means, with every correlation counted."""

import numpy as np

from .._model import Conditional
from .._model.process.queries import Sums
from .._types import Floats

_DRAWS, _BATCHES = 400, 5


def regional_moments(given: Conditional, weights: Floats) -> dict[str, Floats]:
    """The (W, regions) "mean", "sd" and "latent_sd", from (regions, m) weights.

    A region leaves out the targets that have no prediction, and is NaN if that is all of them.
    """
    shares = weights * given.law.known
    totals = shares.sum(axis=1)
    sums = Sums(shares / np.where(totals > 0, totals, 1.0)[:, None])
    linear = np.array(given.law.family.linear)[sums.variables(given.law.target_variables)]
    found = given.predictive(sums).moments() if linear.any() else {}
    if not linear.all():
        runs = [_by_simulation(run, sums) for run in given.runs(_DRAWS // _BATCHES)]
        drawn = {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
        found = {name: np.where(linear, found.get(name, 0), x) for name, x in drawn.items()}
    return {name: np.where(totals > 0, values, np.nan) for name, values in found.items()}


def _by_simulation(given: Conditional, sums: Sums) -> dict[str, Floats]:
    """An average of a transformed field has the average of the means, but no sd in closed form."""
    found = {"mean": sums.of(given.forecast().moments()["mean"])}
    for name, latent in ("sd", False), ("latent_sd", True):
        drawn = [sums.of(given.draws(_DRAWS // _BATCHES, latent, k)) for k in range(_BATCHES)]
        found[name] = np.concatenate(drawn).std(axis=0, ddof=1)
    return found
