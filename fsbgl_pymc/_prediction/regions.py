"""Weighted sums over the targets, such as regional means, with their exact variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._types import Floats
from .component import Component
from .kriging import Conditioner
from .predictive import Gaussian, JoinedPredictive, Predictive
from .system import KrigingSystem


def regional_means(system: KrigingSystem, values: Floats, weights: Floats) -> Predictive:
    return JoinedPredictive.of(
        [
            (rows, Predictive(_weighted_means(part, values[rows], weights), len(part.components)))
            for rows, part in system.by_replicate(values)
        ]
    )


def _weighted_means(system: KrigingSystem, values: Floats, weights: Floats) -> Iterator[Gaussian]:
    """Averages, (N, regions), over the targets that have a value; NaN for a region with none."""
    weights = weights * system.known
    totals = weights.sum(axis=1)
    totals[totals == 0] = np.nan
    for part in weighted_sums(system, values, weights):
        yield Gaussian(part.mean / totals, part.latent_variance / totals**2, part.noise / totals**2)


def weighted_sums(system: KrigingSystem, values: Floats, weights: Floats) -> Iterator[Gaussian]:
    """Each component's (N, regions) prediction of the sums with these (regions, m) weights."""
    error = system.components[0].target.mean_error
    mean_error = 0.0 if error is None else error.variance_of_sums(weights)
    on_errors = weights * system.components[0].sd_inflation
    conditioners = system.conditioners(np.isnan(values))
    for component, conditioner in zip(system.components, conditioners, strict=True):
        each = system.predict(component, conditioner, values, variance=False)
        latent = _latent_variance(system, component, conditioner, values, on_errors)
        noise = on_errors**2 * replace(component, target=component.target.filled()).target_noise()
        mean, factors = np.nan_to_num(each.mean, copy=False) @ weights.T, each.volatility
        yield Gaussian(mean, latent, factors * noise.sum(axis=1), factors, mean_error)


def _latent_variance(
    system: KrigingSystem,
    component: Component,
    conditioner: Conditioner,
    values: Floats,
    weights: Floats,
) -> Floats:
    """A sum is one more target, whose basis and covariances are the sums of the targets'."""
    local, latent = component.target.filled(), np.empty((len(values), len(weights)))
    scaled, basis = weights * local.sd, system.summed_basis(weights)
    loadings = None if local.loadings is None else local.loadings @ weights.T
    for kriging in conditioner.krigings(system.residuals(component, values)):
        batch, extension = kriging.batch, conditioner.extension(kriging.batch)
        runs = extension.cross(kriging.columns, system.chunks(kriging.columns.shape[1]), False)
        carried = np.sum([scaled[:, chunk] @ product for chunk, product, _ in runs], axis=0)
        small = extension.variance_of_sums(scaled)
        parts = kriging.variances(carried, basis, loadings)
        for group, (large, regression) in zip(batch.groups, parts, strict=True):
            latent[batch.rows[group.members]] = component.inflation * (small + large) + regression
    return latent
