"""Weighted sums over the targets, such as regional means, with their exact variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._types import Floats
from .problem import Gaussian, KrigingSystem
from .simulation import covering_engine


def weighted_means(problem: KrigingSystem, values: Floats, weights: Floats) -> Iterator[Gaussian]:
    """Averages, (N, regions), over the targets that have a value; NaN for a region with none."""
    weights = weights * problem.known
    totals = weights.sum(axis=1)
    totals[totals == 0] = np.nan
    for part in _weighted_sums(problem, values, weights):
        yield Gaussian(part.mean / totals, part.latent / totals**2, part.noise / totals**2)


def _weighted_sums(problem: KrigingSystem, values: Floats, weights: Floats) -> Iterator[Gaussian]:
    """Each component's (N, regions) prediction of the sums with these (regions, m) weights.

    A sum is one more target, whose small-scale covariances are the weighted sums of theirs.
    """
    support = max(component.kernel.support for component in problem.components)
    engine, index = covering_engine(problem.geometry, problem.targets, support, factored=False)
    mean_error = 0.0
    if (error := problem.components[0].target.mean_error) is not None:
        (kriged,) = _weighted_sums(error.problem, error.exact, weights[:, error.index])
        mean_error = kriged.sd[0] ** 2
    plain, weights = weights, weights * problem.components[0].sd_inflation
    basis = sum(weights[:, chunk] @ problem.target_basis(chunk) for chunk in problem.chunks(0))

    conditioners = problem.conditioners(np.isnan(values))
    for component, conditioner in zip(problem.components, conditioners, strict=True):
        local, system = component.target.filled(), conditioner.system
        scaled = np.zeros((len(engine.points), len(weights)))
        np.add.at(scaled, index, (weights * local.sd).T)
        reach = engine.cross(component.kernel, scaled)
        at_targets = np.vstack([reach(problem.targets[chunk])[0] for chunk in problem.chunks(0)])
        prior = np.einsum("rm,mr->r", weights * local.sd, at_targets)
        if problem.averaging is None:
            cross = reach(system.engine.points)[0]
        else:
            cross = problem.averaging[system.used] @ (at_targets * local.sd[..., None])
        transformed = system.engine.transform(cross)
        loadings = None if local.loadings is None else local.loadings @ weights.T

        latent = np.empty((len(values), len(weights)))
        for kriging in conditioner.krigings(problem.residuals(component, values)):
            batch, carried = kriging.batch, cross.T @ kriging.columns
            explained = np.einsum("ir,ir->r", transformed, batch.woodbury.factor.solve(transformed))
            parts = kriging.variances(carried, basis, loadings)
            for group, (large, regression) in zip(batch.groups, parts, strict=True):
                variance = component.inflation * (np.maximum(prior - explained, 0) + large)
                latent[batch.rows[group.members]] = variance + regression + mean_error
        mean = problem.predict(component, conditioner, values, variance=False).mean
        noise = weights**2 * replace(component, target=local).target_noise()
        yield Gaussian(np.nan_to_num(mean, copy=False) @ plain.T, latent, noise.sum(axis=1))
