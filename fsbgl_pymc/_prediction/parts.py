"""Fields at their own places: their coefficients, their parts, and held-out blocks of them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._folds import spatial_blocks
from .._model import Conditional, JointLaw, Model, Observations
from .._model.process.queries import Coefficients
from .._types import Floats
from . import scores


def coefficients(given: Conditional, models: Sequence[Model]) -> dict[str, Floats]:
    """The (N, J) "mean" and "sd". Each model has its own Q, and so its own query."""
    means, variances = [], []
    for model, component in zip(models, given.law.components, strict=True):
        if component in given.components:
            process = model.process.parametric
            assert process.basis is not None
            rows, unseen = process.coefficient_rows()
            alone = replace(given, law=replace(given.law, components=(component,)))
            found = alone.predictive(Coefficients(rows, process.basis.variables(False))).moments()
            means.append(found["mean"])
            variances.append(found["sd"] ** 2 + model.mean.inflation * unseen)
    return {"mean": np.mean(means, 0), "sd": np.sqrt(np.mean(variances, 0) + np.var(means, 0))}


def decompose(given: Conditional, models: Sequence[Model]) -> dict[str, Floats]:
    """Four (N, n) parts, which add up to the latent fields."""
    mean, large, latent = np.zeros((3, *given.latent.shape[1:]))
    for model, component in zip(models, given.law.components, strict=True):
        if component in given.components:
            mean += given.target_mean(component)
            latent += given.means(component)
            if (basis := (process := model.process.parametric).basis) is not None:
                own = given.means(component, Coefficients(process.root, basis.variables(True)))
                large += (basis.reduced(given.law.sites.points) @ own.T).T
    mean, large, latent = (total / len(given.components) for total in (mean, large, latent))
    return {
        "mean": mean,
        "large_scale": large + 0 * mean,
        "small_scale": latent - mean - large,
        "noise": given.latent_values() - latent,
    }


def held_out_blocks(
    law: JointLaw, data: Observations, folds: int, blocks: int
) -> dict[str, Floats]:
    """The scores of each fold of spatial blocks, predicted from the other folds."""
    seen, place = np.flatnonzero(~np.isnan(data.values).all(axis=0)), np.arange(len(law.sites))
    xyz = law.sites.geometry.embed(law.sites.points)
    if law.sites.geometry.variables > 1:  # the first site at a place stands for all its variables
        _, first, index = np.unique(xyz, axis=0, return_index=True, return_inverse=True)
        place = first[index.ravel()]
        seen = np.unique(place[seen])
    if not 2 <= folds <= blocks <= len(seen):
        raise ValueError(
            f"Cross-validation needs 2 <= folds <= blocks <= {len(seen)} places with data, not "
            f"folds={folds} and blocks={blocks}."
        )
    cut = spatial_blocks(xyz, seen, blocks)
    results = {
        name: np.full(data.values.shape, np.nan) for name in ("crps", "squared_error", "pit")
    }
    for fold in range(folds):
        held, rest = np.isin(place, np.concatenate(cut[fold::folds])), data.values.copy()
        rest[:, held] = np.nan
        given = Conditional.of(law, replace(data, values=rest))
        for name, x in scores.against(given, data.values).items():
            results[name][:, held] = x[:, held]
    return results
