"""Fields at their own places: their density, coefficients, parts and held-out fit."""

from collections.abc import Iterator

import numpy as np
import scipy.special

from .._algebra import Likelihood, leave_one_out_errors, project
from .._geometry import spatial_blocks
from .._types import Floats
from .component import Component
from .evidence import Evidence
from .kriging import Conditioner
from .predictive import Gaussian
from .system import KrigingSystem
from .workspace import Workspace


def _drawn(
    system: KrigingSystem, values: Floats
) -> Iterator[tuple[Component, Conditioner, Floats]]:
    conditioners = system.conditioners(np.isnan(values))
    for component, conditioner in zip(system.components, conditioners, strict=True):
        yield component, conditioner, system.residuals(component, values)


def _likelihood(conditioner: Conditioner, residuals: Floats) -> tuple[Likelihood, Floats]:
    used = residuals[:, conditioner.system.used]
    return Likelihood(conditioner.system, np.isnan(used)), used


def log_density(system: KrigingSystem, values: Floats) -> Floats:
    densities, counts = [], (~np.isnan(values)).sum(axis=1)
    for component, conditioner, residuals in _drawn(system, values):
        likelihood, used = _likelihood(conditioner, residuals / np.sqrt(component.inflation))
        density = likelihood.evaluate(conditioner.terms, used).log_density
        densities.append(density - counts * np.log(component.inflation) / 2)
    return scipy.special.logsumexp(densities, axis=0) - np.log(len(densities))


def leave_one_out(system: KrigingSystem, values: Floats, training: bool) -> tuple[Floats, Floats]:
    """The errors and their sds, for a system of one component."""
    ((component, conditioner, residuals),) = _drawn(system, values)
    likelihood, used = _likelihood(conditioner, residuals)
    errors, sds = np.full((2, *values.shape), np.nan)
    places = conditioner.system.used
    errors[:, places], sds[:, places] = leave_one_out_errors(likelihood, conditioner.terms, used)
    # About the mean of N fields, a new one has 1 + 1/N of the variance, and one of them 1 - 1/N.
    return errors, sds * np.sqrt(2 - component.inflation if training else component.inflation)


def coefficients(system: KrigingSystem, values: Floats) -> Iterator[Gaussian]:
    """The coefficients have precision Q + Psi' D^-1 Psi given a field."""
    assert system.basis is not None
    identity = np.eye(system.basis.size)
    mixing = identity if system.basis.mixing is None else system.basis.mixing
    for component, conditioner, residuals in _drawn(system, values):
        likelihood, used = _likelihood(conditioner, residuals)
        grams, pattern, cross, _ = project(likelihood, conditioner.terms, used)
        prior = component.precision * (1 if component.precision.ndim == 2 else identity)
        mean, variance = np.empty((2, len(values), len(identity)))
        for label, gram in enumerate(grams):
            covariance = np.linalg.inv(prior + mixing.T @ gram @ mixing)
            mean[pattern == label] = cross[pattern == label] @ mixing @ covariance
            variance[pattern == label] = component.inflation * covariance.diagonal()
        yield Gaussian(mean, variance, np.array(0.0))


def decompose(system: KrigingSystem, values: Floats) -> dict[str, Floats]:
    mean, large, latent = np.zeros((3, *values.shape))
    basis = system.target_basis(slice(0, len(system.targets)))
    for component, conditioner, residuals in _drawn(system, values):
        mean += component.target.mean
        latent += system.krige(component, conditioner, residuals, variance=False).mean
        for batch in conditioner.batches(residuals):
            large[batch.rows] += (basis @ batch.woodbury.coefficients(batch.solved)).T
    mean, large, latent = (total / len(system.components) for total in (mean, large, latent))
    mean[:, ~system.known] = large[:, ~system.known] = np.nan
    noise = values - mean - latent
    return {"mean": mean, "large_scale": large, "small_scale": latent - large, "noise": noise}


def held_out_blocks(
    system: KrigingSystem, evidence: Evidence, values: Floats, folds: int, blocks: int
) -> dict[str, Floats]:
    """The scores of `values` in each fold of spatial blocks, predicted from the other folds."""
    seen = np.flatnonzero(~np.isnan(values).all(axis=0))
    if not 2 <= folds <= blocks <= len(seen):
        raise ValueError(
            f"Cross-validation needs 2 <= folds <= blocks <= {len(seen)} places with data, not "
            f"folds={folds} and blocks={blocks}."
        )
    cut = spatial_blocks(system.sites.geometry.embed(system.sites.points), seen, blocks)
    results = {name: np.full(values.shape, np.nan) for name in ("crps", "squared_error", "pit")}
    for fold in range(folds):
        held = np.concatenate(cut[fold::folds])
        forecast = Workspace(system).forecast(evidence.without(held).under(system))
        for name, x in forecast.against(values).items():
            results[name][:, held] = x[:, held]
    return results
