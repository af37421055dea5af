"""Fields at their own places: their density, coefficients, parts and held-out fit."""

from collections.abc import Iterator

import numpy as np
import scipy.special

from .._algebra import Likelihood, project
from .._types import Floats, Ints
from . import summaries
from .component import Component
from .kriging import Conditioner
from .problem import Gaussian, KrigingSystem


def _drawn(
    problem: KrigingSystem, values: Floats
) -> Iterator[tuple[Component, Conditioner, Floats]]:
    conditioners = problem.conditioners(np.isnan(values))
    for component, conditioner in zip(problem.components, conditioners, strict=True):
        yield component, conditioner, problem.residuals(component, values)


def _likelihood(conditioner: Conditioner, residuals: Floats) -> tuple[Likelihood, Floats]:
    used = residuals[:, conditioner.system.used]
    return Likelihood(conditioner.system, np.isnan(used)), used


def log_density(problem: KrigingSystem, values: Floats) -> Floats:
    densities, counts = [], (~np.isnan(values)).sum(axis=1)
    for component, conditioner, residuals in _drawn(problem, values):
        likelihood, used = _likelihood(conditioner, residuals / np.sqrt(component.inflation))
        density = likelihood.evaluate(conditioner.terms, used).log_density
        densities.append(density - counts * np.log(component.inflation) / 2)
    return scipy.special.logsumexp(densities, axis=0) - np.log(len(densities))


def coefficients(problem: KrigingSystem, values: Floats) -> Iterator[Gaussian]:
    """The coefficients have precision Q + Psi' D^-1 Psi given a field."""
    assert problem.basis is not None
    identity = np.eye(problem.basis.size)
    mixing = identity if problem.basis.mixing is None else problem.basis.mixing
    for component, conditioner, residuals in _drawn(problem, values):
        likelihood, used = _likelihood(conditioner, residuals)
        grams, pattern, cross, _ = project(likelihood, conditioner.terms, used)
        prior = component.precision * (1 if component.precision.ndim == 2 else identity)
        mean, variance = np.empty((2, len(values), len(identity)))
        for label, gram in enumerate(grams):
            covariance = np.linalg.inv(prior + mixing.T @ gram @ mixing)
            mean[pattern == label] = cross[pattern == label] @ mixing @ covariance
            variance[pattern == label] = component.inflation * covariance.diagonal()
        yield Gaussian(mean, variance, np.array(0.0))


def decompose(problem: KrigingSystem, values: Floats) -> dict[str, Floats]:
    mean, large, latent = np.zeros((3, *values.shape))
    basis = problem.target_basis(slice(0, len(problem.targets)))
    for component, conditioner, residuals in _drawn(problem, values):
        mean += component.target.mean
        latent += problem.krige(component, conditioner, residuals, variance=False)[0]
        for batch in conditioner.batches(residuals):
            large[batch.rows] += (basis @ batch.woodbury.coefficients(batch.solved)).T
    mean, large, latent = (total / len(problem.components) for total in (mean, large, latent))
    mean[:, ~problem.known] = large[:, ~problem.known] = np.nan
    noise = values - mean - latent
    return {"mean": mean, "large_scale": large, "small_scale": latent - large, "noise": noise}


def held_out_blocks(
    problem: KrigingSystem, values: Floats, folds: int, blocks: int
) -> dict[str, Floats]:
    """Pointwise scores of each fold of spatial blocks, predicted from the other folds."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=0))
    if not 2 <= folds <= blocks <= len(seen):
        raise ValueError(
            f"Cross-validation needs 2 <= folds <= blocks <= {len(seen)} places with data, not "
            f"folds={folds} and blocks={blocks}."
        )
    cut = spatial_blocks(problem.geometry.embed(problem.given), seen, blocks)
    results = {name: np.full(values.shape, np.nan) for name in ("crps", "squared_error", "pit")}
    for fold in range(folds):
        held, hidden = np.concatenate(cut[fold::folds]), values.copy()
        hidden[:, held] = np.nan
        gaussians = problem.gaussians(hidden)
        kept = summaries.keep(gaussians, len(problem.components), values.size)
        for name, x in summaries.pointwise(kept, values).items():
            results[name][:, held] = x[:, held]
    return results


def spatial_blocks(embedded: Floats, index: Ints, count: int) -> list[Ints]:
    """Cut the points `index` into blocks of equal count, each time across their longest side."""
    if count == 1:
        return [index]
    along = embedded[index, np.argmax(np.ptp(embedded[index], axis=0))]
    half = count // 2
    low, high = np.split(index[np.argsort(along, kind="stable")], [len(index) * half // count])
    return spatial_blocks(embedded, low, half) + spatial_blocks(embedded, high, count - half)
