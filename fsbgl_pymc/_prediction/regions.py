"""Weighted sums over the targets, such as regional means, with their exact variance."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._types import Floats
from . import series
from .component import Component
from .evidence import Evidence, Forecast
from .kriging import Conditioner
from .predictive import Gaussian, JoinedPredictive, Predictive
from .system import KrigingSystem
from .workspace import Workspace

_DRAWS, _BATCH_VALUES = 400, 2**24
_SERIES_DRAWS = 80


def regional_moments(
    system: KrigingSystem, evidence: Evidence, weights: Floats
) -> dict[str, Floats]:
    """The (N, regions) "mean", "sd" and "latent_sd" of averages with these (regions, m) weights."""
    shares = weights * system.known
    totals = shares.sum(axis=1, keepdims=True)
    shares = shares / np.where(totals > 0, totals, np.nan)
    if evidence.link is not None:
        return _by_simulation(system, evidence, shares)
    if (offset := evidence.offset).ndim:
        offset = np.where(system.known, offset, 0.0) @ shares.T
    if evidence.timing is not None:
        count, parts = series.fillings(system, np.isnan(evidence.values), evidence.timing)
        sums = (_in_series(part, evidence.values, shares) for part in parts)
        return Forecast(Predictive(sums, count), offset).moments()
    return Forecast(regional_means(system, evidence.values, weights), offset).moments()


def _in_series(part: series.Filling, values: Floats, shares: Floats) -> Gaussian:
    """The variance is that given a complete field, or none, and what the gaps add to it."""
    alone, weights = replace(part.system, components=(part.component,)), np.nan_to_num(shares)
    (probed,) = weighted_sums(alone, part.probes(), weights)
    on_errors, fresh = weights * part.component.sd_inflation, part.bridges.fresh[:, None]
    latent = series.gap_variances(part, lambda x: np.nan_to_num(part.krige(x)) @ on_errors.T)
    latent += (1 - fresh) * probed.latent_variance[0] + fresh * probed.latent_variance[-1]
    mean = np.nan_to_num(part.means(values[None])[0]) @ shares.T
    return Gaussian(mean, latent + 0 * mean, probed.noise)


def _by_simulation(system: KrigingSystem, evidence: Evidence, shares: Floats) -> dict[str, Floats]:
    """An average of a transformed field has the average of the means, but no sd in closed form."""
    workspace, count = Workspace(system), len(evidence.values)

    def averages(fields: Floats) -> Floats:
        return np.where(system.known, fields, 0.0) @ shares.T

    found = {"mean": averages(workspace.forecast(evidence).moments()["mean"])}
    step = max(1, _BATCH_VALUES // (_DRAWS * len(system.targets)))
    for name, latent in ("sd", False), ("latent_sd", True):
        if evidence.timing is not None:
            rngs, step = [np.random.default_rng(row) for row in range(count)], _SERIES_DRAWS
            runs = (workspace.draw(evidence, step, latent, rngs) for _ in range(_DRAWS // step))
            found[name] = np.concatenate([*map(averages, runs)]).std(axis=0, ddof=1)
            continue
        found[name] = np.empty(found["mean"].shape)
        for rows in np.split(np.arange(count), range(step, count, step)):
            rngs = [np.random.default_rng(row) for row in rows]
            drawn = workspace.draw(evidence.take(rows), _DRAWS, latent, rngs)
            found[name][rows] = averages(drawn).std(axis=0, ddof=1)
    return found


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
